"""Keeps what a training has done, so that the same command resumes it."""

import pickle
from pathlib import Path


def store(path: Path, value: object) -> None:
    draft = path.with_suffix(".part")
    draft.write_bytes(pickle.dumps(value))
    draft.replace(path)
