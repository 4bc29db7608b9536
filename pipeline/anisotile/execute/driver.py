"""Feeds the batches of a sweep to workers, and journals what they finish."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from queue import Empty

import numpy as np
from numpy.typing import NDArray

from anisotile.errors import Error, RunError
from anisotile.execute.crews import Ended, Events, Pool, Terms
from anisotile.execute.sweeps import Sweep
from anisotile.images.base import Region
from anisotile.images.grid import chunk_counts, shape_of
from anisotile.methods.base import within
from anisotile.plan.regions import Shape, cells

_POLL_SECONDS = 0.1
#: The journal is saved after every tile, unless that would take more than this share of the time.
_SAVING_SHARE = 0.1


class Ledger:
    """Which chunks of a sweep are stored, and so which tiles."""

    def __init__(self, sweep: Sweep, finished: Callable[[Shape], NDArray[np.bool_]]) -> None:
        self.area, self.cut = sweep.area, sweep.cut
        self.chunks = self.tiles = finished(chunk_counts(shape_of(sweep.area), sweep.cut.chunks))
        for axis, step in enumerate(chunk_counts(self.cut.tile, self.cut.chunks)):
            self.tiles = np.logical_and.reduceat(self.tiles, range(0, self.tiles.shape[axis], step), axis)
        self.count = int(self.tiles.sum())

    def pending_batches(self) -> Iterator[list[Region]]:
        for batch in cells(self.area, self.cut.batch):
            if not self.tiles[self._cells(batch, self.cut.tile)].all():
                yield [tile for tile in cells(batch, self.cut.tile) if not self._is_done(tile)]

    def mark(self, tile: Region) -> None:
        if not self._is_done(tile):
            self.chunks[self._cells(tile, self.cut.chunks)] = True
            self.tiles[self._cells(tile, self.cut.tile)] = True
            self.count += 1

    def _is_done(self, tile: Region) -> bool:
        return bool(self.tiles[self._cells(tile, self.cut.tile)].item())

    def _cells(self, region: Region, cell: Shape) -> Region:
        parts = zip(within(region, self.area), cell, strict=True)
        return tuple(slice(part.start // size, -(-part.stop // size)) for part, size in parts)


def drive(
    sweep: Sweep, ledger: Ledger, pool: Pool, terms: Terms, save: Callable[[], None], tell: Callable[[int, int], None]
) -> None:
    """Finish the sweep. `tell` hears of each count of finished tiles, once `save` has made it safe."""
    events = Events()
    batches, flying = ledger.pending_batches(), 0
    saved, next_save = ledger.count, 0.0
    crew = pool.crew(sweep, terms, events)
    try:
        while flying or ledger.count < ledger.tiles.size:
            room = crew.capacity()
            while flying < room and (tiles := next(batches, None)):
                crew.submit(tiles)
                flying += 1
            for event in _arrivals(events):
                if isinstance(event, Ended):
                    flying -= 1
                    _raise(event.error)
                for tile in event.tiles if isinstance(event, Ended) else [event]:
                    ledger.mark(tile)
            start = time.monotonic()
            if ledger.count > saved and (start >= next_save or ledger.count == ledger.tiles.size):
                save()
                next_save = start + min((time.monotonic() - start) / _SAVING_SHARE, 1.0)
                for count in range(saved + 1, ledger.count + 1):
                    tell(count, ledger.tiles.size)
                saved = ledger.count
    except BaseException:
        try:
            crew.dismiss()
        finally:
            while not events.empty():
                if not isinstance(event := events.get(), Ended):
                    ledger.mark(event)
            # A full disk may have no room even for this, and then the journal before it stands.
            with suppress(OSError, Error):
                save()
        raise
    crew.dismiss()


def _arrivals(events: Events) -> Iterator[Region | Ended]:
    with suppress(Empty):
        yield events.get(timeout=_POLL_SECONDS)
    for _ in range(events.qsize()):
        yield events.get()


def _raise(error: BaseException | None) -> None:
    if isinstance(error, Error | OSError | KeyboardInterrupt):
        raise error
    if error is not None:
        raise RunError(f"A worker failed: {type(error).__name__}: {error}") from error
