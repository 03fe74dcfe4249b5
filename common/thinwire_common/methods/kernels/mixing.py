"""The test matrices S of an SPSD sketch: samples of columns, and mixtures of them."""

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.methods.subsets.sampling import random_order
from thinwire_common.numerics import hashing
from thinwire_common.v1.kernels_pb2 import Mixing

SAMPLING = ("uniform", "leverage")
MIXING = ("gaussian", "srft")


def sample(seed: int, weights: Array, size: int) -> Array:
    """Distinct indices in ascending order, drawn one after another in proportion to `weights`."""
    floor = 1e-200 * (weights.max() or 1)
    return np.sort(random_order(np.maximum(weights, floor), seed)[:size])


def mixing_rows(mixing: Mixing, start: int = 0, count: int | None = None) -> Array:
    """Rows of S, whose columns have about unit length. The SRFT is the real, cosine one."""
    n, size = mixing.rows, mixing.size
    if mixing.name not in MIXING or not 1 <= size <= n:
        raise InputError(f"there is no {mixing.name!r} test matrix of shape {n:,} x {size:,}")
    limits.check_shape(n, size)
    rows = np.arange(start, n if count is None else start + count)
    if mixing.name == "gaussian":
        return np.asarray(hashing.normal(mixing.seed, rows, size) / np.sqrt(n))
    frequencies = sample(hashing.derive(mixing.seed, "frequencies"), np.ones(n), size)
    phases = np.outer(2 * rows + 1, frequencies) % (4 * n)
    cosines = np.cos(phases * (np.pi / (2 * n))) * np.sqrt(np.where(frequencies, 2, 1) / n)
    return np.asarray(hashing.signs(mixing.seed, rows) * cosines)
