"""The real tables that the kernel benchmarks share."""

from pathlib import Path

import numpy as np

from thinwire_common.arrays import Array

# Each table's file, and its columns. The last of them is the target.
_TABLES = {
    "wine_white": ("wine_white/wine_white.csv.gz", range(12)),
    "abalone": ("abalone/abalone.csv.gz", range(1, 9)),
    "pendigits-train": ("pendigits/train.csv.gz", range(17)),
    "pendigits-test": ("pendigits/test.csv.gz", range(17)),
}


def read(data: Path, name: str) -> tuple[Array, Array]:
    """The rows, and their targets."""
    path, columns = _TABLES[name]
    values = np.loadtxt(data / path, delimiter=",", skiprows=1, usecols=columns)
    return values[:, :-1], values[:, -1]


def standardised(rows: Array, like: Array | None = None) -> Array:
    like = rows if like is None else like
    deviations = like.std(axis=0, ddof=1)
    return (rows - like.mean(axis=0)) / np.where(deviations > 0, deviations, 1)
