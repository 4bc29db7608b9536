"""Joining a dask array's blocks, and cutting them apart again.

dask's `rechunk` writes out its graph at once, with two tasks for each piece. For a large volume that takes ten times
as long as all of `map_overlap`.
"""

import bisect
import itertools
import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from anisotile.images.base import Region
from anisotile.plan.arrays import Chunks
from anisotile.tiles.passes import Pixels

Key = tuple[Any, ...]


def rechunked(array: Any, chunks: Chunks) -> Any:
    """The same values in other chunks, with one task for each, which is made when dask asks for it."""
    import dask.array as da
    from dask.base import tokenize
    from dask.highlevelgraph import HighLevelGraph

    if chunks == array.chunks:
        return array
    name = f"rechunk-{tokenize(array.name, chunks)}"
    tasks: Any = _Tasks(name, array.name, list(map(_pieces, array.chunks, chunks)))
    return da.Array(HighLevelGraph.from_collections(name, tasks, dependencies=[array]), name, chunks, meta=array)


def _pieces(old: tuple[int, ...], new: tuple[int, ...]) -> list[dict[int, slice]]:
    """For each new block along an axis, the part that it takes of each old one. An empty block takes an empty part."""
    edges, found = list(itertools.accumulate(old, initial=0)), []
    for start, stop in itertools.pairwise(itertools.accumulate(new, initial=0)):
        first = min(bisect.bisect(edges, start), len(old)) - 1
        numbers = range(first, max(bisect.bisect_left(edges, stop), first + 1))
        found.append({i: slice(max(start - edges[i], 0), stop - edges[i]) for i in numbers})
    return found


class _Tasks(Mapping[Key, Any]):
    def __init__(self, name: str, source: str, pieces: list[list[dict[int, slice]]]) -> None:
        self.name, self.source, self.pieces = name, source, pieces

    def __getitem__(self, key: Key) -> Any:
        if key not in self:
            raise KeyError(key)
        own = [pieces[i] for pieces, i in zip(self.pieces, key[1:], strict=True)]
        regions = tuple(itertools.product(*(parts.values() for parts in own)))
        return partial(_joined, regions, tuple(map(len, own))), *itertools.product([self.source], *own)

    def __contains__(self, key: object) -> bool:
        return (
            isinstance(key, tuple)
            and key[:1] == (self.name,)
            and len(key) == len(self.pieces) + 1
            and all(i in range(len(own)) for i, own in zip(key[1:], self.pieces, strict=True))
        )

    def __iter__(self) -> Iterator[Key]:
        return itertools.product([self.name], *(range(len(own)) for own in self.pieces))

    def __len__(self) -> int:
        return math.prod(map(len, self.pieces))


def _joined(regions: tuple[Region, ...], counts: tuple[int, ...], *blocks: Pixels) -> Pixels:
    """In new memory, since a view would keep a whole block alive."""
    parts: list[Any] = [block[region] for block, region in zip(blocks, regions, strict=True)]
    for count in counts[:0:-1]:
        parts = [parts[first : first + count] for first in range(0, len(parts), count)]
    return np.block(parts)
