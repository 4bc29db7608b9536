"""Runs that copy their input, so that they compile nothing."""

import anisotile

COPY = {"method": "heat", "schedule": {"iterations": 0}, "tiling": {"tile": 32}}


def copy(source, output, overwrite=False, progress=None, **more):
    return anisotile.run(source, output, COPY | more, overwrite=overwrite, progress=progress)
