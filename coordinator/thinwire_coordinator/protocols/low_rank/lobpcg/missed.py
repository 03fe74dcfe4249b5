"""Tells whether the search can have missed a large eigenvalue.

Small residuals show that the Ritz vectors are near eigenvectors, not that they are the top ones. So
the guard vectors start with a random part, and this replays the search on imaginary eigenvectors
that would outrank the k-th. Once their part of some residual would be longer than that residual is,
or their part of the basis longer than themselves, no such eigenvector has been missed.
"""

from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.methods.search_space import Side
from thinwire_common.numerics import hashing
from thinwire_coordinator.protocols.low_rank.lobpcg.search import Ritz, Search

# Imaginary eigenvectors. A real one is more orthogonal to the start than all of them with a
# probability of one in about this many.
_TRIALS = 50


@dataclass(frozen=True)
class _Extension:
    source: Side  # whose residuals became the opposite side's directions
    ritz: Ritz
    combinations: Array  # of those residuals
    kept: Array | None  # of that side's basis, if it was cut down first


class MissedValues:
    def __init__(self, search: Search, random_lengths: Array) -> None:
        self._search = search
        draws = hashing.normal(search.terms.seed, np.arange(len(random_lengths)), _TRIALS)
        self._start = draws * random_lengths[:, None] / np.sqrt(search.right.length)
        self._history: list[_Extension] = []
        self._is_over = not random_lengths.any()

    def note_extension(
        self, source: Side, ritz: Ritz, combinations: Array, kept: Array | None = None
    ) -> None:
        self._history.append(_Extension(source, ritz, combinations, kept))

    def rules_out(self, value: float, ritz: Ritz, lengths: dict[Side, Array]) -> bool:
        """Whether a missed vector of this value would show in residuals of these lengths."""
        if self._is_over:
            return True
        search = self._search
        parts = {search.left: np.zeros((0, _TRIALS))} | {search.right: self._start}
        with np.errstate(over="ignore", invalid="ignore"):
            for event in self._history:
                grown = search.space.opposite(event.source)
                new = event.combinations @ self._residuals(event.source, event.ritz, value, parts)
                old = parts[grown] if event.kept is None else event.kept @ parts[grown]
                parts[grown] = np.concatenate([old, new])
            is_hidden = [
                np.abs(self._residuals(side, ritz, value, parts)) <= lengths[side][:, None]
                for side in search.sides
            ]
            is_hidden.append(np.square(parts[search.right]).sum(axis=0, keepdims=True) <= 1)
        self._is_over = not np.concatenate(is_hidden).all(axis=0).any()
        return self._is_over

    def _residuals(self, side: Side, ritz: Ritz, value: float, parts: dict[Side, Array]) -> Array:
        opposite = self._search.space.opposite(side)
        own, other = (ritz.coefficients[end] @ parts[end] for end in (side, opposite))
        return np.asarray(value * own - ritz.values[:, None] * other)
