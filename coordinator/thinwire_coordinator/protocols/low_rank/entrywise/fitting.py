"""The leading directions of a weighted sample of rows, and their error as the sample shows it."""

import math
from dataclasses import dataclass

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array, Block
from thinwire_common.numerics import hashing, linalg
from thinwire_coordinator.protocols.low_rank import accuracy, noise_model
from thinwire_coordinator.protocols.low_rank.accuracy import Uncertainty
from thinwire_coordinator.protocols.low_rank.problem import Problem

# Rows this full are quicker to multiply as a dense matrix.
_DENSE = 1 / 8
# Directions beyond k, which speed the iteration and are the components' neighbours.
_NEIGHBOURS = 10
# The iteration ends when a step gains less than this part of what eps allows.
_SETTLED = 1e-4
_MOST_ITERATIONS = 200
# A residual comes from a subtraction, which hides this part of the energy.
HIDDEN = 1e-13


class _Centred:
    """Rows less their mean. In sparse rows the mean is too small to cancel the signal."""

    def __init__(self, rows: Block, mean: Array) -> None:
        if rows.nnz > _DENSE * rows.shape[0] * rows.shape[1]:
            self._rows, self._mean = rows.toarray() - mean, np.zeros(len(mean))
            self.energies: Array = np.vecdot(self._rows, self._rows)
        else:
            self._rows, self._mean = rows, mean
            self.energies = rows.power(2).sum(axis=1) - 2 * (rows @ mean) + mean @ mean

    def scores(self, basis: Array) -> Array:
        return np.asarray(self._rows @ basis.T - basis @ self._mean)

    def combinations(self, coefficients: Array) -> Array:
        means = np.outer(coefficients.sum(axis=1), self._mean)
        return np.asarray(coefficients @ self._rows - means)


@dataclass(frozen=True)
class Fit:
    k: int
    mean: Array  # that is subtracted; zeros for the SVD
    basis: Array  # the k components, and then their neighbours
    values: Array

    def residuals(self, rows: Block) -> Array:
        centred = _Centred(rows, self.mean)
        scores = centred.scores(self.basis[: self.k])
        return np.asarray((centred.energies - np.vecdot(scores, scores)).clip(0))


def column_means(rows: Block, multiplicities: Array, n: int, has_every_kind: bool) -> Array:
    """Rows of zeros are drawn only for a PCA. Elsewhere the sample stands for the others alone."""
    return np.asarray(
        multiplicities @ rows / ((multiplicities.sum() or n) if has_every_kind else n)
    )


def fit(problem: Problem, rows: Block, multiplicities: Array, earlier: Fit | None) -> Fit:
    """By subspace iteration, since the sample of a wide sparse matrix may not fit in dense form."""
    k, d, mean = problem.k, problem.d, np.zeros(problem.d)
    if problem.task.centre:
        mean = column_means(rows, multiplicities, problem.n, has_every_kind=True)
    count = min(2 * k + _NEIGHBOURS, d)
    limits.check_shape(count, max(d, rows.shape[0]))
    centred, roots = _Centred(rows, mean), np.sqrt(multiplicities)
    energy, explained = float(multiplicities @ centred.energies), -math.inf
    basis = hashing.normal(problem.run.seed("start"), np.arange(count), d)
    if earlier:  # some vectors stay random, to find what the new rows have brought
        basis[:k] = earlier.basis[:k]
    values = np.zeros(0)
    for _ in range(_MOST_ITERATIONS if rows.shape[0] else 0):
        left = np.linalg.qr(roots[:, None] * centred.scores(basis))[0]
        values, basis = linalg.right_singular(centred.combinations(left.T * roots))
        before, explained = explained, linalg.energy(values[:k])
        if explained - before <= _SETTLED * problem.eps * (energy - explained) + HIDDEN * energy:
            break
    basis = linalg.fill(linalg.orthonormalise(basis), count)
    return Fit(k, mean, basis, linalg.pad_rows(values, count))


def uncertainty(problem: Problem, found: Fit, rows: Block, multiplicities: Array) -> Uncertainty:
    """A row that stands for m others adds m (m - 1) times its term squared to a sum's variance."""
    count = min(problem.k + _NEIGHBOURS, problem.d)
    centred, energies = _Centred(rows, found.mean), found.values[:count] ** 2
    unit = float(multiplicities @ centred.energies) or 1.0  # keeps fourth powers in range
    squares = np.square(centred.scores(found.basis[:count])) / unit
    outside = (centred.energies / unit - squares.sum(axis=1)).clip(0)
    weighted = squares.T * (multiplicities * (multiplicities - 1))
    mixing = noise_model.MARGIN * unit * np.sqrt(weighted @ squares)
    noise = noise_model.MARGIN * unit * np.sqrt(weighted @ outside)
    nearest = energies[-1] * (count > problem.k)
    gaps = noise_model.typical_gaps(problem, energies, nearest, unit * (multiplicities @ outside))
    outside = accuracy.turn(noise, gaps) * (np.arange(count) < problem.k)
    return Uncertainty(
        energies, outside, mixing.diagonal() + noise * outside, mixing, math.sqrt(unit)
    )


@dataclass(frozen=True)
class Unseen:
    """What a kind of row that the sample has missed altogether could do to the answer.

    Missed rows of energy U add a matrix of trace U to the Gram matrix. Turning the components by an
    angle t gains at most U sin t on those rows, and loses at least g sin^2 t on the rest, where g
    is the gap below the last component's energy. The most that the difference can be is the harm.
    """

    energy: float
    last: float  # the energy of the last component
    neighbour: float  # and of the next direction

    @classmethod
    def beside(cls, found: Fit, energy: float) -> "Unseen":
        last, *neighbours = (found.values[found.k - 1 :] ** 2).tolist()
        return cls(energy, last, neighbours[0]) if neighbours else cls(0.0, last, 0.0)

    @property
    def harm(self) -> float:
        """To the residual, beyond the best."""
        gap = self.last - self.neighbour
        return self.energy**2 / (4 * gap) if self.energy < 2 * gap else self.energy - gap

    def excess(self, allowed_harm: float) -> float:
        """How many times too large the energy is."""
        gap = self.last - self.neighbour
        harmless = 2 * math.sqrt(gap * allowed_harm) if allowed_harm < gap else allowed_harm + gap
        return self.energy / harmless if harmless else math.inf if self.energy else 0.0

    def widen(self, known: Uncertainty) -> Uncertainty:
        outside = accuracy.turn(
            np.full_like(known.energies, self.energy / 2),
            known.energies - self.neighbour - self.energy,
        )
        return known.plus(outside, self.energy, 0.0)
