"""Run the trials, and count how they end."""

import argparse
import itertools
import os
import random
import sys
import tempfile
import textwrap
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

from faults.jobs import INPUTS, FaultJob, remove
from faults.kinds import KINDS
from faults.trials import Trial, WrongEndingError, small_disk

ENDINGS = EXACT, CLEAR_ERROR, WRONG = "exact", "a clear error, then exact", "WRONG"


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/check-faults", description="Make seeded faults happen to runs.")
    parser.add_argument("--count", type=int, default=500, help="how many; default: 500")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seed", type=int, nargs="+", help="only these seeds, each with what was done in it")
    parser.add_argument("--kind", choices=KINDS, help="only seeds of this kind of fault")
    parser.add_argument("--input", choices=INPUTS, help="only seeds with this input")
    # Many trials spend most of their time waiting for a lock to lapse, or for dask to give up a worker.
    at_once = min(3 * len(os.sched_getaffinity(0)), 12)
    parser.add_argument("--jobs", type=int, default=at_once, help=f"trials at once; default: {at_once}")
    options = parser.parse_args()
    chosen = (
        seed
        for seed in itertools.count(options.first)
        if options.kind in (None, kind_of(seed)) and options.input in (None, FaultJob.draw(random.Random(seed)).input)
    )
    seeds = options.seed or list(itertools.islice(chosen, options.count))
    with (
        tempfile.TemporaryDirectory(prefix="anisotile-faults-") as name,
        small_disk(Path(name), 1000) as folder,
        ProcessPoolExecutor(max(min(options.jobs, len(seeds)), 1), get_context("fork")) as pool,
    ):
        endings = list(pool.map(partial(run_trial, shared=folder, verbose=bool(options.seed)), seeds))
    counts = Counter(zip(map(kind_of, seeds), endings, strict=True))
    print(f"| fault | {' | '.join(ENDINGS)} |\n|---|---|---|---|")
    for kind in dict.fromkeys(map(kind_of, seeds)):
        print(f"| {kind} | {' | '.join(str(counts[kind, ending]) for ending in ENDINGS)} |")
    if wrong := [str(seed) for seed, ending in zip(seeds, endings, strict=True) if ending == WRONG]:
        print(f"To repeat those that ended wrong: scripts/check-faults --seed {' '.join(wrong)}")
    return int(bool(wrong))


def kind_of(seed: int) -> str:
    return list(KINDS)[seed % len(KINDS)]


def run_trial(seed: int, shared: Path, verbose: bool) -> str:
    """Return how it ends."""
    folder, start, reason = Path(tempfile.mkdtemp(dir=shared)), time.monotonic(), ""
    with small_disk(folder / "disk", 32) as disk:
        trial = Trial(seed, folder, disk, shared)
        try:
            KINDS[kind_of(seed)](trial)
            ending = CLEAR_ERROR if trial.had_error else EXACT
        except (WrongEndingError, TimeoutError) as error:
            ending, reason = WRONG, f": {error}"
        finally:
            trial.kill_all()
    remove(folder)
    if verbose or ending == WRONG:
        story = textwrap.indent("\n".join(trial.story).replace(f"{folder}/", ""), "    ")
        seconds = time.monotonic() - start
        print(f"Seed {seed}, {kind_of(seed)}, {trial.job}, {seconds:.1f} s, {ending}{reason}\n{story}", flush=True)
    return ending


if __name__ == "__main__":
    sys.exit(main())
