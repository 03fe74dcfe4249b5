"""The fixed family of distributions that the entropy coder picks from. Part of the wire format."""

import functools

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.wire.codec.ans import Distribution

# Symbols stand for -REACH..REACH. The two ends mean "see the outliers".
REACH = 40
SYMBOLS = 2 * REACH + 1


@functools.cache
def frequencies() -> Array:
    """Integer weights, a row a distribution: Gaussian to heavy-tailed, narrow to wide."""
    size = np.abs(np.arange(-REACH, REACH + 1))
    scales = 2.0 ** (np.arange(-14, 16) / 4)
    x = size / scales[:, None]
    shapes = [np.exp(-(x**2) / 2), np.exp(-(x**1.4)), np.exp(-x), (1 + x) ** -5.0, (1 + x) ** -3.0]
    weights = np.concatenate([*shapes, (1 + 16 * x) ** -3.0])
    return np.asarray(weights / weights.sum(axis=1, keepdims=True) * 2**20, np.int64) + 1


@functools.cache
def code_lengths() -> Array:
    weights = frequencies()
    # Whole numbers, so that the choice of a distribution does not hang on the order of a sum.
    return np.asarray(np.rint(-1024 * np.log2(weights / weights.sum(axis=1, keepdims=True))))


def best_fit(symbols: Array) -> int:
    return int(np.argmin(code_lengths() @ np.bincount(symbols, minlength=SYMBOLS).astype(float)))


@functools.cache
def model(number: int) -> Distribution:
    return Distribution.of(frequencies()[number])
