"""The p-stable sketch, Lewis weights, and draws without replacement. Vectors are rows."""

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.numerics import hashing

# The iteration halves the error in log w or better, so these leave under 1% of it.
_LEWIS_ITERATIONS = 7
_RANK_TOLERANCE = 1e-12
# No vector's chance is quite zero, so that a draw can always be filled.
_LEAST_WEIGHT = 1e-30


def stable_sketch(p: float, length: int, size: int, seed: int) -> Array:
    """length x size symmetric p-stable numbers, by the formula of Chambers, Mallows and Stuck.

    A vector x times any column is distributed as ||x||_p times one such number.
    """
    limits.check_shape(length, size)
    keys = np.arange(length)
    angles = np.pi * (hashing.uniform(hashing.derive(seed, "angles"), keys, size) - 0.5)
    if p == 1:
        return np.asarray(np.tan(angles))
    waits = -np.log(hashing.uniform(hashing.derive(seed, "waits"), keys, size))
    spread = (np.cos((1 - p) * angles) / waits) ** ((1 - p) / p)
    return np.asarray(np.sin(p * angles) / np.cos(angles) ** (1 / p) * spread)


def lewis_weights(vectors: Array, p: float) -> Array:
    """The fixed point of w_j = (b_j^T M^+ b_j)^(p/2), M = sum w_j^(1-2/p) b_j b_j^T.

    They add up to the rank. A vector that no others can stand in for has weight 1.
    """
    # Scaling a coordinate changes no weight, and a stable sketch scales them wildly.
    sizes = np.abs(vectors).max(axis=0, initial=0)
    left, values, _ = np.linalg.svd(vectors / np.where(sizes > 0, sizes, 1), full_matrices=False)
    basis = left[:, values > _RANK_TOLERANCE * values.max(initial=0)]
    whitened, weights = basis, np.ones(len(vectors))
    for iteration in range(1 if p == 2 else _LEWIS_ITERATIONS):
        if iteration:
            scaled = basis * (weights ** (0.5 - 1 / p))[:, None]
            whitened = basis @ np.linalg.inv(np.linalg.cholesky(scaled.T @ scaled)).T
        weights = np.maximum(np.vecdot(whitened, whitened) ** (p / 2), _LEAST_WEIGHT)
    return weights


def inclusion_chances(weights: Array, count: int) -> Array:
    """min(1, c w), with c such that the chances add up to `count`."""
    if count >= len(weights):
        return np.ones(len(weights))
    weights = np.maximum(weights, _LEAST_WEIGHT)
    falling = np.sort(weights)[::-1]
    # With the i heaviest taken for certain, the others share count - i places.
    factors = (count - np.arange(count)) / np.cumsum(falling[::-1])[::-1][:count]
    return np.asarray(np.minimum(factors[np.argmax(factors * falling[:count] <= 1)] * weights, 1))


def draw(weights: Array, count: int, seed: int) -> tuple[Array, Array]:
    """Exactly `count` distinct positions (all, if there are no more), sorted, and their chances.

    This is systematic sampling over a random order.
    """
    chances = inclusion_chances(weights, count)
    order = np.argsort(hashing.words(seed, np.arange(len(chances)))[:, 0])
    certain, order = np.flatnonzero(chances == 1), order[chances[order] < 1]
    places = np.arange(min(count - len(certain), len(order)))
    start = hashing.uniform(hashing.derive(seed, "start"), np.zeros(1))[0, 0]
    hits = np.searchsorted(np.cumsum(chances[order]), start + places)
    # Rounding in the running sum must not repeat a hit or push one off the end.
    hits = np.minimum(np.maximum.accumulate(hits - places), len(order) - len(places)) + places
    chosen = np.sort(np.concatenate([certain, order[hits]]))
    return chosen, chances[chosen]


def random_order(weights: Array, seed: int) -> Array:
    """The order of drawing one by one without replacement, in proportion to the weights."""
    waits = -np.log(hashing.uniform(seed, np.arange(len(weights)))[:, 0])
    return np.argsort(-weights / waits, kind="stable")
