"""Finds the k columns whose non-negative combinations come closest to all the others.

No one method suits all data, so several propose columns and the smallest residual decides:

- Successive projection is exact on separable data of rank k. It scales columns to equal sums,
  which magnifies a faint column's noise, so it also runs with the noise level discounted.
- XRAY grows a cone, and so goes on where the cone has more edges than dimensions.
- On data that is far from separable both chase faint columns. There the k largest do better, and
  so does `exchanges`, which improves the best of all these.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from thinwire_common.arrays import Array
from thinwire_common.methods import nonnegative
from thinwire_common.methods.subsets.regression import orthonormal_span
from thinwire_common.numerics import linalg
from thinwire_coordinator.protocols.selection.separable import exchanges

_NOISE_MARGINS = (0.0, 1.5, 4.0)
_NEGLIGIBLE = 1e-12
# Residuals that differ by less than this part of the energy cannot be told apart by subtraction.
_FAINT = 1e-9


@dataclass(frozen=True)
class Factors:
    columns: Array  # rising
    weights: Array  # H
    residual: float


def factorise(matrix: Array, sums: Array, k: int, tail: float) -> Factors:
    """`matrix` has the data's inner products between columns.

    `sums` are the columns' l_1 norms in the data, and `tail` its energy beyond rank k.
    """
    subsets = [*extremes(matrix, sums, k, tail), largest(np.vecdot(matrix.T, matrix.T), k)]
    everything = np.arange(matrix.shape[1])
    subsets.append(exchanges.improve(matrix, ranked(matrix, subsets)[0], everything))
    return min((fit(matrix, own) for own in ranked(matrix, subsets)), key=lambda f: f.residual)


def largest(squares: Array, k: int) -> Array:
    return np.argsort(-squares, kind="stable")[:k]


def extremes(matrix: Array, sums: Array, k: int, tail: float) -> list[Array]:
    """The choices of the methods that are exact on separable data."""
    noise = math.sqrt(tail / max(matrix.shape[1] - k, 1))
    scales = np.divide(1, sums, out=np.zeros_like(sums), where=sums > 0)
    found = [_project_in_turn(matrix, scales, k, margin * noise) for margin in _NOISE_MARGINS]
    return [np.array(chosen) for chosen in (*found, _xray(matrix, scales, k, noise))]


def ranked(matrix: Array, subsets: Iterable[Array]) -> list[Array]:
    """The subset that explains the most, and then any that may tie with it. Each is rising."""
    distinct = [np.array(own) for own in dict.fromkeys(tuple(sorted(s)) for s in subsets)]
    explained = np.array([_explained(matrix, columns) for columns in distinct])
    least = explained.max() - _FAINT * linalg.energy(matrix)
    return [distinct[i] for i in np.argsort(-explained, kind="stable") if explained[i] >= least]


def fit(matrix: Array, columns: Array) -> Factors:
    """Slow, but nothing is squared."""
    norms = np.linalg.norm(matrix[:, columns], axis=0)
    norms[norms == 0] = 1
    q, triangle = np.linalg.qr(matrix[:, columns] / norms)
    targets = (q.T @ matrix).T
    sizes = np.linalg.norm(targets, axis=1)
    weights = np.zeros((len(columns), matrix.shape[1]))
    for j in np.flatnonzero(sizes):
        unit = targets[j] / sizes[j]
        weights[:, j] = nnls(triangle, unit, maxiter=100 * len(columns))[0] * sizes[j] / norms
    weights[:, columns] = np.eye(len(columns))
    return Factors(columns, weights, linalg.energy(matrix - matrix[:, columns] @ weights))


def _explained(matrix: Array, columns: Array) -> float:
    products = matrix[:, columns].T @ matrix
    gram = products[:, columns]
    return nonnegative.explained(gram, products, nonnegative.solve(gram, products))


def _project_in_turn(matrix: Array, scales: Array, k: int, noise: float) -> list[int]:
    """Takes the column furthest from the span so far; then chooses each again, given the others."""

    def furthest(others: list[int]) -> int:
        basis = orthonormal_span(matrix[:, others].T)[0]
        distances = np.linalg.norm(linalg.project_out(matrix.T, basis), axis=1)
        return _best((distances - noise) * scales, scales, others)

    chosen: list[int] = []
    for _ in range(k):
        chosen.append(furthest(chosen))
    for _ in range(k):
        chosen = [*chosen[1:], furthest(chosen[1:])]
    return chosen


def _xray(matrix: Array, scales: Array, k: int, noise: float) -> list[int]:
    """Takes the column that lies furthest along the largest residual."""
    chosen: list[int] = []
    residuals = matrix
    while len(chosen) < k:
        if chosen:
            products = matrix[:, chosen].T @ matrix
            weights = nonnegative.solve(products[:, chosen], products)
            residuals = matrix - matrix[:, chosen] @ weights
        lengths = np.linalg.norm(residuals, axis=0)
        direction = residuals[:, np.argmax(lengths)] / (lengths.max() or 1)
        reach = direction @ matrix - noise / math.sqrt(len(matrix))
        chosen.append(_best(reach * scales, scales, chosen))
    return chosen


def _best(scores: Array, scales: Array, taken: list[int]) -> int:
    """A column of zeros comes last, and a tie goes to the first."""
    open_ = np.setdiff1d(np.arange(len(scores)), taken)
    filled = open_[scales[open_] > 0]
    if not len(filled):
        return int(open_[0])
    top = scores[filled].max()
    return int(filled[np.argmax(scores[filled] >= top - _NEGLIGIBLE * abs(top))])
