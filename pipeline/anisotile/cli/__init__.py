"""The command line: parses, calls the API, prints."""

import gc
import json
import os
import signal
import sys
import traceback
from collections.abc import Sequence
from types import FrameType

from anisotile.cli.system import given_arguments, outlasting_its_reader
from anisotile.errors import explained
from anisotile.redaction import redacted


def start() -> int:
    """`main`, for a process that does nothing else."""
    sys.stdout, sys.stderr = map(outlasting_its_reader, (sys.stdout, sys.stderr))
    try:
        return main(given_arguments())
    finally:
        # At exit, Python would search everything that the libraries have made for cycles, which takes a while.
        gc.freeze()


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    # The threads are ours to spend. BLAS would start one for each core of the node, for no gain.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    previous = signal.signal(signal.SIGTERM, _interrupt)
    try:
        return _dispatch(arguments)
    except (Exception, KeyboardInterrupt) as error:
        from anisotile.cli.console import AlreadyReported, say

        reported = isinstance(error, AlreadyReported)
        status, message = explained(error.__cause__ or error if reported else error)
        if "--debug" in arguments:
            say(redacted(traceback.format_exc().rstrip()), error=True)
        say(message if status == 130 else f"Error: {message}", error=True)
        if "--json" in arguments and not reported:
            print(json.dumps({"error": message}))
        return status
    finally:
        signal.signal(signal.SIGTERM, previous)


def _dispatch(arguments: list[str]) -> int:
    from cyclopts import CycloptsError

    from anisotile.cli.commands import app
    from anisotile.errors import ConfigError

    try:
        command, bound, _ = app.parse_args(
            [a for a in arguments if a != "--debug"], exit_on_error=False, print_error=False
        )
    except CycloptsError as error:
        raise ConfigError(f"{error} See 'anisotile --help'.") from None
    command(*bound.args, **bound.kwargs)
    return 0


def _interrupt(_signal: int, _frame: FrameType | None) -> None:
    # A batch system ends a job with SIGTERM, and that deserves the same orderly stop as Ctrl-C.
    raise KeyboardInterrupt
