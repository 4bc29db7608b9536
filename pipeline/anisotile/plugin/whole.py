"""Runs a whole image for the widget, with progress and a way to stop.

A file is run by this module as a program of its own. That leaves the viewer its interpreter and its memory, and a
signal stops any phase in the orderly way in which it stops the command.
"""

import json
import logging
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anisotile.config.schema import Config
from anisotile.errors import explained, log


@dataclass(frozen=True)
class Update:
    """News of a run: a count of tiles, a remark, or its end."""

    done: int = 0
    total: int = 0
    text: str = ""
    #: At the end, the exit status that the command would have.
    status: int | None = None
    #: The result, where it is not a file.
    pixels: NDArray[Any] | None = None


Listener = Callable[[Update], None]


class FileRun:
    """`listen` is called on another thread."""

    def __init__(self, source: str, output: str, config: Config, overwrite: bool, listen: Listener) -> None:
        # With -P, a module in the current folder cannot stand in for one of ours.
        command = [sys.executable, "-P", "-m", __name__]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self._stopped = False
        order = {"source": source, "output": output, "config": config.plain(), "overwrite": overwrite}
        threading.Thread(target=self._follow, args=(order, listen), name="anisotile-run", daemon=True).start()

    def stop(self) -> None:
        self._stopped = True
        self._process.terminate()

    def _follow(self, order: dict[str, Any], listen: Listener) -> None:
        last = None
        with suppress(BrokenPipeError), self._process as process:
            assert process.stdin
            assert process.stdout
            # Not among the arguments, where other users could read a signed URL.
            process.stdin.write(json.dumps(order) + "\n")
            process.stdin.close()
            for line in process.stdout:
                # A library may print too.
                with suppress(ValueError, TypeError):
                    if (update := Update(**json.loads(line))).status is None:
                        listen(update)
                    else:
                        last = update
        cause = "Stopped." if self._stopped else f"The run failed, with exit status {self._process.wait()}."
        listen(last or Update(text=f"{cause} Run it again to resume.", status=130 if self._stopped else 1))


class ArrayRun:
    """The same for an image that has no file. Its result stays in memory."""

    def __init__(self, job: Callable[[], Any], listen: Listener) -> None:
        self._stopped = False
        threading.Thread(target=self._work, args=(job, listen), name="anisotile-run", daemon=True).start()

    def stop(self) -> None:
        self._stopped = True

    def _work(self, make_job: Callable[[], Any], listen: Listener) -> None:
        from anisotile.plugin.live import result_tiles, tiles_of

        try:
            job = make_job()
            info = job.image.info
            result, total = np.empty(info.shape, job.output_dtype), len(tiles_of(job, info.whole))
            with closing(result_tiles(job, info.whole)) as tiles:
                for done, (tile, pixels) in enumerate(tiles, start=1):
                    if self._stopped:
                        return listen(Update(text="Stopped.", status=130))
                    result[tile] = pixels
                    listen(Update(done, total))
        except Exception as error:
            status, text = explained(error)
            return listen(Update(text=text, status=status))
        listen(Update(text="The result is a new layer.", status=0, pixels=result))


def _tell(**update: Any) -> None:
    print(json.dumps(update), flush=True)


class _Remarks(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _tell(text=record.getMessage())


def _main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    log.addHandler(_Remarks())
    log.setLevel(logging.INFO)
    try:
        from anisotile.api import run

        order = json.loads(sys.stdin.readline())
        summary = run(
            order["source"],
            order["output"],
            order["config"],
            overwrite=order["overwrite"],
            progress=lambda done, total: _tell(done=done, total=total),
        )
        ending = "already holds this result" if summary.get("up_to_date") else "is written"
        _tell(text=f"{summary['output']} {ending}.", status=0)
    except (Exception, KeyboardInterrupt) as error:
        status, text = explained(error)
        _tell(text=text, status=status)


if __name__ == "__main__":
    _main()
