"""Fits word2vec's batch objective, given only sums and products of the co-occurrence matrix G.

With g = G 1 and b = log(g / sum(g)), the model is p(j | i) = exp(u_i . v_j + b_j) / Z_i, and the
fit maximises

    trace(G U V^T) - sum_i g_i log Z_i - sum_i lambda_i (|u_i|^2 + |v_i|^2) / 2.

The first two terms are those of Gittens et al. (2016). Departures: b is one more coordinate of V,
held fixed against a coordinate of ones in U; the penalty keeps rare words, with fewer contexts than
dimensions, from being fitted to their noise; and each step estimates Z_i from a sample of contexts.
A step costs O(nnz(G) d) for the products and about 750 n d for the rest.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from thinwire_common.arrays import Array, Block
from thinwire_common.methods.counts.pair_counts import GROUP
from thinwire_common.numerics import hashing

# lambda_i over sqrt(g_i), which is the size of the sampling noise in row i of G.
PENALTY = 1.5

_START_LENGTH = 0.3
_RATE = 0.5
_MOMENTUM = 0.5
_LONGEST_STEP = 0.7
# Keeps exp(u . v) well inside single precision.
_LONGEST_VECTOR = 7.0
# The mass of a word that has no neighbour, whose logarithm must be finite.
_LEAST_MASS = 1e-6

# Up to this many words, every normaliser is exact.
_EXACT_WORDS = 1024
_ALWAYS_DRAWN = 32
_DRAWS_BY_FREQUENCY = 448
_DRAWS_BY_COUNT = 4
_TILE = 512


class SkipGram:
    """Preconditioned ascent with momentum. `point` is [U V], with words in order of frequency."""

    def __init__(self, masses: Array, pooled: Block, dimension: int, seed: int) -> None:
        """`masses` is G 1, and `pooled` holds the sum of each group of G's rows."""
        self._masses = np.maximum(masses, _LEAST_MASS).astype(np.float32)
        self._fractions = self._masses / self._masses.sum()
        self._penalties = PENALTY * np.sqrt(np.maximum(self._masses, 1))[:, None]
        self._sampler = _ContextSampler(self._masses, pooled)
        self._seed = seed
        self.biases: Array = np.log(self._fractions)
        start = hashing.normal(hashing.derive(seed, "start"), np.arange(len(masses)), dimension)
        self.point: Array = np.tile(start * _START_LENGTH / dimension**0.5, 2).astype(np.float32)
        self._velocity = np.zeros_like(self.point)

    def step(self, at: Array, products: Array, number: int, steps: int) -> None:
        """Take step `number` of `steps`. `products` is G `at`, and `at` is `point`, or near it."""
        (u, v), (gu, gv) = np.hsplit(at, 2), np.hsplit(products, 2)
        expected_v, expected_u, context_masses = self._expectations(u, v, number)
        context_masses = np.maximum(context_masses, self._masses)
        self._velocity *= _MOMENTUM
        self._velocity += np.hstack(
            [
                self._direction(gv - expected_v, u, v, self._masses),
                self._direction(gu - expected_u, v, u, context_masses),
            ]
        )
        # The rate falls to zero over the second half, which averages the sampling noise away.
        self.point += _RATE * min(1, 2 * (steps - number) / steps) * self._velocity
        for half in np.hsplit(self.point, 2):
            _shorten(half, _LONGEST_VECTOR)

    def log_normalisers(self, u: Array, v: Array) -> Array:
        """log Z, exactly, in O(n^2 d)."""
        totals = np.zeros(len(u))
        spans = [slice(start, start + _TILE) for start in range(0, len(u), _TILE)]
        for rows, columns in itertools.product(spans, spans):
            scores = u[rows] @ v[columns].T
            totals[rows] += np.exp(scores, out=scores) @ self._fractions[columns]
        return np.asarray(np.log(totals))

    def _expectations(self, u: Array, v: Array, number: int) -> tuple[Array, Array, Array]:
        """Estimates of M V, M^T U and M^T 1, where M_ij = g_i p(j | i) is the model's G."""
        mv, mu, masses = np.empty_like(u), np.zeros_like(v), np.zeros_like(self._masses)
        for rows, drawn, chances in self._sampler.draw(hashing.derive(self._seed, "draw", number)):
            contexts = v[drawn]
            scores = u[rows] @ contexts.T
            scores += self.biases[drawn] - np.log(chances)
            np.exp(scores, out=scores)
            scales = self._masses[rows] / scores.sum(axis=1)
            mv[rows] = scales[:, None] * (scores @ contexts)
            mu[drawn] += scores.T @ (scales[:, None] * u[rows])
            masses[drawn] += scales @ scores
        return mv, mu, masses

    def _direction(self, residual: Array, own: Array, other: Array, masses: Array) -> Array:
        """Newton's step for each row, if its Hessian were mass * E[other other^T] + lambda I."""
        spread, axes = np.linalg.eigh((other * self._fractions[:, None]).T @ other)
        turned = (residual - self._penalties * own) @ axes
        turned /= masses[:, None] * np.maximum(spread, 0) + self._penalties
        return np.asarray(_shorten(turned, _LONGEST_STEP) @ axes.T)


class _ContextSampler:
    """Chooses, for each group of words, the contexts from which its normalisers are estimated.

    Frequency alone will not do. A context that is seldom drawn cannot push back against a word
    that it nearly always follows, and the two vectors then grow without bound. So a context's
    chance is also at least a multiple of its fraction of any one word's count.
    """

    def __init__(self, masses: Array, pooled: Block) -> None:
        self._pooled = pooled
        starts = np.arange(0, len(masses), GROUP)
        group_masses = np.add.reduceat(masses, starts)
        self._word_masses = group_masses / np.diff(starts, append=len(masses))
        self._group_weights = group_masses**0.75 / np.mean(group_masses**0.75)
        self._by_frequency = _DRAWS_BY_FREQUENCY * masses**0.75 / np.sum(masses**0.75)

    def draw(self, seed: int) -> Iterator[tuple[slice, Array, Array]]:
        """Yield each group's rows, its contexts, and the chance that each of those had."""
        # Systematic sampling down the groups: every context gets its due number of turns.
        credit = hashing.uniform(seed, np.arange(len(self._by_frequency)))[:, 0].astype(np.float32)
        for group in range(len(self._group_weights)):
            chances = self._chances(group)
            credit += chances
            drawn = np.flatnonzero(credit >= 1)
            credit[drawn] -= 1
            yield slice(group * GROUP, (group + 1) * GROUP), drawn, chances[drawn]

    def _chances(self, group: int) -> Array:
        chances = self._group_weights[group] * self._by_frequency
        entries = slice(*self._pooled.indptr[group : group + 2])
        seen = self._pooled.indices[entries]
        by_count = self._pooled.data[entries] * (_DRAWS_BY_COUNT / self._word_masses[group])
        chances[seen] = np.maximum(chances[seen], by_count)
        chances[: _ALWAYS_DRAWN if len(chances) > _EXACT_WORDS else None] = 1
        return np.asarray(np.minimum(chances, 1))


def _shorten(rows: Array, length: float) -> Array:
    """Scale down, in place, the rows that are longer than `length`."""
    rows *= length / np.maximum(np.sqrt(np.einsum("ij,ij->i", rows, rows)), length)[:, None]
    return rows
