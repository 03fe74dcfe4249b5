"""l_p regression of many vectors on a few. Vectors are rows."""

from collections.abc import Iterator

import numpy as np

from thinwire_common.arrays import Array, Block, dense

ITERATIONS = 100

_RANK_TOLERANCE = 1e-12
_TILE_ENTRIES = 1 << 16
_PRODUCT_ENTRIES = 1 << 23
# Entries of a residual count as at least this much of its mean size; it shrinks each iteration.
_FIRST_FLOOR, _LAST_FLOOR, _FLOOR_DECAY = 0.2, 1e-5, 0.4
_SETTLED = 5e-5
# A reweighted step falls short; going further halves the number needed.
_OVERSHOOT = 1.8


def orthonormal_span(vectors: Array) -> tuple[Array, Array]:
    """Orthonormal rows Q with the same span, and T with Q = T vectors. Lengths play no part."""
    norms = np.linalg.norm(vectors, axis=1)
    norms = np.where(norms > 0, norms, 1)
    left, values, right = np.linalg.svd(vectors / norms[:, None], full_matrices=False)
    kept = values > _RANK_TOLERANCE * values.max(initial=0)
    return right[kept], (left[:, kept] / values[kept]).T / norms


def power_sums(vectors: Array, p: float) -> Array:
    """||row||_p^p for each row."""
    return np.asarray(np.sum(np.abs(vectors) if p == 1 else np.abs(vectors) ** p, axis=1))


class Regression:
    """Minimises ||x basis - target||_p for each target, by reweighted least squares.

    A cost is that of the coefficients returned, so it is never below the true minimum.
    """

    def __init__(self, basis: Array, p: float, iterations: int = ITERATIONS) -> None:
        self._span, self._to_basis = orthonormal_span(np.asarray(basis, np.float64))
        self._p = p
        self._iterations = iterations if p < 2 and len(self._span) else 0
        rank, length = self._span.shape
        self._height = max(
            min(_TILE_ENTRIES // max(length, 1), _PRODUCT_ENTRIES // (rank**2 + 1)), 1
        )
        self._pairs = None
        if self._iterations and rank * rank * length <= 2 * _PRODUCT_ENTRIES:
            # With the products of all pairs of rows, one multiplication gives every Gram matrix.
            first, second = np.triu_indices(rank)
            self._pairs = (self._span[first] * self._span[second]).T
            self._pair_of = np.zeros((rank, rank), np.intp)
            self._pair_of[first, second] = self._pair_of[second, first] = np.arange(len(first))

    def solve(self, targets: Block) -> tuple[Array, Array]:
        """The coefficients, and each target's ||residual||_p^p."""
        count = targets.shape[0]
        scores, costs = np.zeros((count, len(self._span))), np.zeros(count)
        for rows, tile in self._tiles(targets):
            scores[rows], costs[rows] = self._solve_tile(tile)
        return scores @ self._to_basis, costs

    def totals(self, block: Block) -> Array:
        """The sums of p-th powers of the residual's entries and of the block's, sparse or dense."""
        sums = np.zeros(2)
        for _, tile in self._tiles(block):
            sums += self._solve_tile(tile)[1].sum(), power_sums(tile, self._p).sum()
        return sums

    def _tiles(self, block: Block) -> Iterator[tuple[slice, Array]]:
        for start in range(0, block.shape[0], self._height):
            tile = block[(rows := slice(start, start + self._height))]
            yield rows, dense(tile, np.float64)

    def _solve_tile(self, targets: Array) -> tuple[Array, Array]:
        p, span = self._p, self._span
        scores = targets @ span.T
        residuals = targets - scores @ span
        costs = power_sums(residuals, p)
        active = np.flatnonzero(costs > _RANK_TOLERANCE**p * power_sums(targets, p))
        current, residuals = scores[active], residuals[active]
        for iteration in range(self._iterations):
            if not len(active):
                break
            floor = max(_FIRST_FLOOR * _FLOOR_DECAY**iteration, _LAST_FLOOR)
            step = (1 + (_OVERSHOOT - 1) * (2 - p)) * self._step(residuals, floor)
            current += step
            residuals -= step @ span
            reached, before = power_sums(residuals, p), costs[active]
            better = reached < before
            scores[active[better]], costs[active[better]] = current[better], reached[better]
            moving = np.abs(before - reached) > _SETTLED * before
            if floor < 1e-3 and not moving.all():
                active, current, residuals = active[moving], current[moving], residuals[moving]
        return scores, costs

    def _step(self, residuals: Array, floor: float) -> Array:
        span, sizes = self._span, np.abs(residuals)
        sizes /= np.maximum(sizes.mean(axis=1, keepdims=True), np.finfo(np.float64).tiny)
        weights = np.maximum(sizes, floor, out=sizes) ** (self._p - 2)
        if self._pairs is None:
            grams = np.array([(scaled := span * row) @ scaled.T for row in np.sqrt(weights)])
        else:
            grams = np.take(weights @ self._pairs, self._pair_of, axis=1)
        return np.linalg.solve(grams, ((weights * residuals) @ span.T)[:, :, None])[:, :, 0]
