"""Matrices whose best columns are known, for the selection benchmarks and tests."""

import numpy as np

from thinwire_common.arrays import Array


def synthetic(k: int, side: int = 1000) -> Array:
    """The matrix of Jiang et al.: side^1.5 I_k, then a block of ones, on the diagonal."""
    matrix = np.zeros((k + side, k + side))
    matrix[:k, :k], matrix[k:, k:] = side**1.5 * np.eye(k), 1
    return matrix


def synthetic_error(chosen: Array, k: int, side: int = 1000) -> float:
    """The exact l_1 error of some of its columns, over its l_1 norm."""
    large = len(set(chosen[chosen < k].tolist()))
    error = (k - large) * side**1.5 + side**2 * bool(np.all(chosen < k))
    return float(error / (k * side**1.5 + side**2))


def separable(seed: int, n: int, d: int, k: int, noise: float = 0.0) -> tuple[Array, Array]:
    """Non-negative mixtures of k of the columns, each in its own units, and those k indices.

    Noise has `noise` times the mean entry as its standard deviation, and is cut off at zero.
    """
    generator = np.random.default_rng(seed)
    planted = np.sort(generator.choice(d, k, replace=False))
    mixing = generator.dirichlet(np.ones(k), d).T
    mixing[:, planted] = np.eye(k)
    matrix = generator.random((n, k)) @ (mixing * generator.uniform(0.5, 2, d))
    return (matrix + noise * matrix.mean() * generator.normal(size=(n, d))).clip(0), planted
