"""Chooses k vectors of a coreset whose span fits the rest in the entrywise l_p norm.

Both methods lower the l_{p,2} cost, the sum of p-th powers of Euclidean distances to the span. In
a p-stable sketch that follows the l_p cost, within a wide random factor. The paper selects there
alone. Here each method also runs on the vectors as they are, and the l_p cost on the coreset
decides between the two answers.
"""

import functools
import math

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_common.methods.subsets import sampling
from thinwire_common.methods.subsets.coresets import Coreset, default_size
from thinwire_common.methods.subsets.regression import Regression
from thinwire_common.numerics import hashing, linalg, sketch

METHODS = ("greedy", "regular")

# A vector this close to the span, relative to its length, lies in it.
_IN_SPAN = 1e-10
_STALE = 1e-6
_LEAST_CANDIDATES, _MOST_CANDIDATES = 32, 512
_MISS_PROBABILITY = 0.01
_TRIALS = 8
_JUDGING_ITERATIONS = 4
_JUDGING_WORK = 1 << 32


def coreset_size(k: int, p: float, method: str, asked: int) -> int:
    """Checks a request. `asked` is 0 for the default."""
    if k < 1:
        raise InputError(f"{opt.k} must be at least 1")
    if not 1 <= p <= 2:
        raise InputError(f"p must be from 1 to 2; it is {p:g}")
    if method not in METHODS:
        raise InputError(f"the method is one of {', '.join(METHODS)}, not {method!r}")
    if 0 < asked < k:
        raise InputError(f"a coreset of size {asked} cannot hold {opt.k} = {k} vectors")
    size = asked or default_size(k)
    limits.check("the coreset size", size, limits.SKETCH_SIZE)
    return size


def choose(coreset: Coreset, k: int, p: float, method: str, seed: int) -> Array:
    """k distinct positions in the coreset, in the order chosen."""
    firsts: dict[int, int] = {}
    keys = (hashing.digest(vector.tobytes()) for vector in coreset.vectors)
    twins = [firsts.setdefault(key, position) for position, key in enumerate(keys)]
    distinct, copies = np.unique(twins, return_counts=True)
    weights = np.bincount(twins, coreset.weights)[distinct]
    scaled = coreset.vectors[distinct] * weights[:, None] ** (1 / p)
    scaled /= np.abs(scaled).max() or 1
    # That a vector fits itself says nothing of the others it stands for, unless it has twins.
    own_fractions = np.where(copies > 1, 1, 1 / weights)
    chosen = _best_answer(scaled, own_fractions, min(k, len(distinct)), p, method, seed)
    return _filled(distinct[chosen].tolist(), np.arange(len(twins)), k)


def _best_answer(
    vectors: Array, own_fractions: Array, k: int, p: float, method: str, seed: int
) -> Array:
    views = [vectors]
    if p < 2:
        width = 2 * default_size(k)
        views.append(vectors @ sampling.stable_sketch(p, vectors.shape[1], width, seed))
    select = (
        functools.partial(greedy, own_fractions=own_fractions) if method == "greedy" else regular
    )
    answers = [select(_narrowed(v), k, p, hashing.derive(seed, n)) for n, v in enumerate(views)]
    if len({frozenset(answer.tolist()) for answer in answers}) == 1:
        return answers[0]
    fractions = np.where(np.isin(np.arange(len(vectors)), answers), own_fractions, 1)
    # Short of iterations, the judge is the l_p norm of the least-squares residual.
    steps = min(_JUDGING_ITERATIONS, _JUDGING_WORK // (vectors.size * k * k))
    return min(
        answers, key=lambda a: fractions @ Regression(vectors[a], p, steps).solve(vectors)[1]
    )


def greedy(vectors: Array, k: int, p: float, seed: int, own_fractions: Array) -> Array:
    """Each step takes the candidate that lowers the cost most; of its own cost, only its fraction.

    There are (n/k) ln(1/delta) candidates a step, as in the paper, but drawn in proportion to their
    own remaining cost: a uniform draw misses a few dominant vectors among many alike.
    """
    span = _Span(vectors, k)
    count = math.ceil(len(vectors) / k * -math.log(_MISS_PROBABILITY))
    count = min(max(count, _LEAST_CANDIDATES), _MOST_CANDIDATES)
    while len(span.chosen) < k and span.squares.any():
        costs = span.squares ** (p / 2)
        order = sampling.random_order(costs, hashing.derive(seed, len(span.chosen)))
        candidates = order[costs[order] > 0][:count]
        along = span.directions(candidates) @ vectors.T
        remaining = np.maximum(span.squares - along * along, 0) ** (p / 2)
        own = costs[candidates] * (1 - own_fractions[candidates])
        remaining[np.arange(len(candidates)), candidates] = own
        span.take(int(candidates[np.argmin(remaining.sum(axis=1))]))
    return _filled(span.chosen, np.arange(len(vectors)), k)


def regular(vectors: Array, k: int, p: float, seed: int) -> Array:
    """Embeds the vectors in k coordinates and draws k by Lewis weight (Clarkson and Woodruff).

    One draw succeeds only with constant probability, so the cheapest of several is kept.
    """
    embedding = sketch.sparse_sign(k, hashing.derive(seed, "embedding"))
    embedded = (sketch.columns(embedding, np.arange(vectors.shape[1])) @ vectors.T).T
    lewis = sampling.lewis_weights(embedded, p)

    def trial(number: int) -> tuple[float, Array]:
        span, order = _Span(vectors, k), sampling.random_order(lewis, hashing.derive(seed, number))
        span.take_first_independent(order)
        return float(np.sum(span.squares ** (p / 2))), _filled(span.chosen, order, k)

    return min(map(trial, range(_TRIALS)), key=lambda tried: tried[0])[1]


class _Span:
    """The span of up to k chosen vectors, and every vector's squared distance to it."""

    def __init__(self, vectors: Array, k: int) -> None:
        self.chosen: list[int] = []
        self.squares = np.vecdot(vectors, vectors)
        self._vectors = vectors
        self._basis = np.zeros((k, vectors.shape[1]))
        self._negligible = _IN_SPAN**2 * self.squares
        self._measured = self.squares.copy()

    def directions(self, positions: Array) -> Array:
        """The unit vector that each would add."""
        residuals = self._residuals(positions)
        return np.asarray(residuals / np.linalg.norm(residuals, axis=1, keepdims=True))

    def take(self, position: int) -> None:
        self._basis[len(self.chosen)] = self.directions(np.array([position]))[0]
        self.chosen.append(position)
        self._update(len(self.chosen) - 1)

    def take_first_independent(self, order: Array) -> None:
        """A vector in the span of earlier ones would waste a place."""
        start = len(self.chosen)
        for position in order.tolist():
            if len(self.chosen) == len(self._basis):
                break
            (residual,) = self._residuals(np.array([position]))
            if (square := residual @ residual) > self._negligible[position]:
                self._basis[len(self.chosen)] = residual / math.sqrt(square)
                self.chosen.append(position)
        self._update(start)

    def _residuals(self, positions: Array) -> Array:
        basis = self._basis[: len(self.chosen)]
        return linalg.project_out(linalg.project_out(self._vectors[positions], basis), basis)

    def _update(self, start: int) -> None:
        """Subtracts what the new directions explain, and measures afresh where that cancels."""
        along = self._vectors @ self._basis[start : len(self.chosen)].T
        self.squares -= np.vecdot(along, along)
        stale = np.flatnonzero((self.squares < _STALE * self._measured) & (self._measured > 0))
        residuals = linalg.project_out(self._vectors[stale], self._basis[: len(self.chosen)])
        self._measured[stale] = self.squares[stale] = np.vecdot(residuals, residuals)
        inside = self.squares <= self._negligible
        self._measured[inside] = self.squares[inside] = 0


def _filled(chosen: list[int], order: Array, k: int) -> Array:
    """Past the rank, any distinct vectors will do."""
    return np.concatenate([np.array(chosen, np.int64), order[~np.isin(order, chosen)]])[:k]


def _narrowed(vectors: Array) -> Array:
    """The same distances, in no more coordinates than there are vectors."""
    if vectors.shape[1] <= 2 * len(vectors):
        return vectors
    return linalg.triangular(vectors.T).T.copy()
