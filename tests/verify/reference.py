"""The digest as images/digests/sums.py states it, in plain NumPy."""

import hashlib

import numpy as np


def key(n):
    z = (n.astype(np.uint64) + 1) * 0x9E3779B97F4A7C15
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9
    z = (z ^ z >> 27) * 0x94D049BB133111EB
    return z ^ z >> 31 | 1


def terms(pixels, axes):
    """What each pixel adds to the sum."""
    order = np.argsort(["TCZYX".index(a) for a in axes.replace("Q", "T").replace("S", "C")], kind="stable")
    ordered = pixels.transpose(order)
    rows = ordered.reshape(-1, ordered.shape[-1])
    w = (rows.view(f"u{rows.itemsize}") if rows.dtype.kind == "f" else rows).astype(np.uint64)
    w ^= w >> 31
    w ^= w >> 17
    r, x = np.indices(rows.shape)
    return (w * key(2 * r + 1) * key(2 * x)).reshape(ordered.shape).transpose(np.argsort(order))


def digest(pixels, axes):
    height, width = (pixels.shape[axes.index(letter)] for letter in "YX")
    kind = pixels.dtype.name if pixels.dtype.kind == "f" else "integer"
    text = f"{kind} {pixels.size // height // width} {height} {width} {terms(pixels, axes).sum():016x}"
    return hashlib.sha256(text.encode()).hexdigest()[:32]
