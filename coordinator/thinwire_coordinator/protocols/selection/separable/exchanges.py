"""Improves a choice of columns by exchanging one at a time, while the residual falls."""

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.methods import nonnegative

# The search sees only the heaviest columns, which make most of any residual. Its caller judges.
_MOST_TARGETS = 2048
_MOST_CANDIDATES = 1024
# So many of the most promising candidates are really fitted, each by so many sweeps of descent.
_TRIALS, _SWEEPS = 3, 6
_MOST_PASSES = 3
# An exchange must gain this part of the energy, which rounding cannot.
_LEAST_GAIN = 1e-9


def improve(matrix: Array, chosen: Array, candidates: Array) -> Array:
    """As many columns as `chosen`, from among those and the candidates."""
    squares = np.vecdot(matrix.T, matrix.T)
    heaviest = np.argsort(-squares, kind="stable")
    others = heaviest[np.isin(heaviest, candidates) & ~np.isin(heaviest, chosen)]
    pool = np.concatenate([chosen, others[squares[others] > 0][:_MOST_CANDIDATES]])
    vectors = matrix[:, pool].T
    search = _Search(
        vectors @ vectors.T, vectors @ matrix[:, heaviest[:_MOST_TARGETS]], len(chosen)
    )
    for _ in range(_MOST_PASSES if len(pool) > len(chosen) else 0):
        gains = [
            search.exchange(place, _LEAST_GAIN * squares.sum()) for place in range(len(chosen))
        ]
        if not any(gains):
            break
    return np.asarray(pool[search.members])


class _Search:
    """Over a pool of vectors, known by their Gram matrix and their products with the targets."""

    def __init__(self, gram: Array, products: Array, k: int) -> None:
        self._gram, self._products = gram, products
        self.members = np.arange(k)
        self._settle()

    def exchange(self, place: int, least_gain: float) -> bool:
        """Tries other vectors in the place of one member."""
        kept = np.delete(self.members, place)
        weights = np.delete(self._weights, place, axis=0)
        weights = nonnegative.descend(*self._problem(kept), weights, _SWEEPS)
        start = np.insert(weights, place, 0, axis=0)
        best, most = None, self._explained + least_gain
        for candidate in self._promising(kept, weights):
            members = np.insert(kept, place, candidate)
            problem = self._problem(members)
            tried = nonnegative.descend(*problem, start, _SWEEPS)
            if (explained := nonnegative.explained(*problem, tried)) > most:
                best, most = members, explained
        if best is not None:
            self.members = best
            self._settle()
        return best is not None

    def _promising(self, kept: Array, weights: Array) -> list[int]:
        """By the gain if the others' weights stayed, and by that if they could move freely."""
        across, squares = self._gram[:, kept], self._gram.diagonal()
        along = np.maximum(self._products - across @ weights, 0)
        pulls = np.vecdot(along, along)
        pulls[self.members] = 0
        norms = np.sqrt(squares[kept]) + (squares[kept] == 0)
        across = across / norms
        inverse = np.linalg.pinv(across[kept] / norms[:, None], hermitian=True)
        apart = np.maximum(squares - np.vecdot(across @ inverse, across), _LEAST_GAIN * squares)
        useful = np.flatnonzero(pulls > 0)
        orders = (
            np.argsort(-pulls[useful] / own[useful], kind="stable") for own in (squares, apart)
        )
        return sorted({int(index) for order in orders for index in useful[order[:_TRIALS]]})

    def _settle(self) -> None:
        problem = self._problem(self.members)
        self._weights = nonnegative.solve(*problem)
        self._explained = nonnegative.explained(*problem, self._weights)

    def _problem(self, members: Array) -> tuple[Array, Array]:
        return self._gram[np.ix_(members, members)], self._products[members]
