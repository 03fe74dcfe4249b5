"""Matrices whose best columns are known, for the selection benchmarks and tests."""

import numpy as np
from scipy.optimize import nnls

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


def counts(seed: int, n: int, d: int, topics: int = 6) -> Array:
    """Poisson counts of mixed topics, in columns of very different sizes. Far from separable."""
    generator = np.random.default_rng(seed)
    profiles = generator.gamma(0.5, 1, (topics, d)) * generator.lognormal(0, 1, d)
    return generator.poisson(generator.gamma(0.5, 1, (n, topics)) @ profiles)


def largest_columns_error(matrix: Array, k: int) -> float:
    """The Frobenius error of the best non-negative fit to the k columns of largest norm."""
    matrix = matrix.astype(np.float64)
    chosen = matrix[:, np.argsort(-np.linalg.norm(matrix, axis=0), kind="stable")[:k]]
    q, triangle = np.linalg.qr(chosen)
    weights = np.array([nnls(triangle, target)[0] for target in matrix.T @ q]).T
    return float(np.linalg.norm(matrix - chosen @ weights))
