"""Run the benchmark suites. Each is a module here with a function `run(report)`."""

import argparse
import importlib
import sys

from benchmarks.harness import Report

SUITES = (
    "kernels",
    "tensor",
    "trained",
    "presets",
    "quality",
    "noise",
    "radar",
    "joint",
    "stripes",
    "spots",
    "startup",
    "viewer",
    "files",
    "plate",
    "datasets",
    "chunks",
    "pipeline",
    "volumes",
    "memory",
    "estimates",
    "cluster",
)


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description="Measure anisotile beside its peers.")
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(SUITES)}; default: all")
    chosen = parser.parse_args().suites or SUITES
    if unknown := sorted(set(chosen) - set(SUITES)):
        parser.error(f"no suite is called {', '.join(unknown)}")
    report = Report()
    for name in chosen:
        importlib.import_module(f"benchmarks.{name}").run(report)
    if report.missed:
        print("\nMissed: " + "; ".join(report.missed))
    return 1 if report.missed else 0


if __name__ == "__main__":
    sys.exit(main())
