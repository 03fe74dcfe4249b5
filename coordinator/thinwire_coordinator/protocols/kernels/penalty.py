"""Ridge solutions, their cross-validation and their leverages, from sums alone.

The intercept is not penalised.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.methods.kernels.functions import slices
from thinwire_common.methods.kernels.scatter import PRECISION, Scatter
from thinwire_common.numerics import hashing

_DECADES = np.arange(-12, 1.01, 0.25)
# Random features give outlying rows far more leverage than the mean that generalised
# cross-validation assumes, so it picks too small a penalty. In picking one, each of their degrees
# of freedom counts this much more.
CAUTION = 0.4
# Penalties are scored together, which reads each Hessian once, in up to this many columns.
_COLUMNS_AT_ONCE = 1024

_PROBES = 16
# Above any training row's leverage, with room for the estimate's error.
_LEAST_LIMIT = 2.0


class RidgePath:
    """The solution for every penalty, from one eigendecomposition of the Hessian."""

    def __init__(self, sums: Scatter, size: int) -> None:
        self.sums, self.size = sums, size
        hessian = sums.gram[:size, :size]
        self._factorise(hessian, sums.gram[:size, size:], np.trace(hessian))

    def _factorise(self, hessian: Array, sides: Array, trace: float) -> None:
        values, vectors = np.linalg.eigh(hessian)
        sound = values > PRECISION**2 * trace
        self.values, self.vectors = values[sound], vectors[:, sound]
        self.loads = self.vectors.T @ sides

    def weights(self, penalties: Array | float) -> Array:
        """A column for each target; for several penalties, their columns side by side."""
        divisors = self.values[:, None] + np.atleast_1d(penalties)
        shrunk = self.loads[:, None] / divisors[:, :, None]
        return np.asarray(self.vectors @ shrunk.reshape(len(shrunk), np.prod(shrunk.shape[1:])))

    def freedom(self, penalty: float) -> float:
        """The trace of the hat matrix, without the intercept's 1."""
        return float(np.sum(self.values / (self.values + penalty)))

    def solve(self, penalty: float) -> tuple[Array, Array]:
        """The weights, a column for each target, and the intercepts."""
        weights = self.weights(penalty)
        return weights, self.sums.mean[self.size :] - self.sums.mean[: self.size] @ weights

    def squared_errors(self, penalties: Array, rows: Scatter) -> Array:
        """For each penalty, summed over other rows, of which only the sums are known."""
        size, gap, errors = self.size, rows.mean - self.sums.mean, []
        for span in slices(len(penalties), max(_COLUMNS_AT_ONCE // self.loads.shape[1], 1)):
            weights, count = self.weights(penalties[span]), len(penalties[span])
            bias = gap[:size] @ weights - np.tile(gap[size:], count)
            cross = rows.gram[:size, :size] @ weights - 2 * np.tile(rows.gram[:size, size:], count)
            change = np.sum(weights * cross, axis=0).reshape(count, -1).sum(axis=1)
            spread = (spread_of_targets(rows, size) + change).clip(0)
            errors.append(spread + rows.count * np.square(bias).reshape(count, -1).sum(axis=1))
        return np.concatenate(errors)

    def generalised_errors(self, penalties: Array, caution: float) -> tuple[Array, Array]:
        """Leave-one-out errors, summed, as if every row had the same leverage: as they are, and
        with the freedom that the penalty controls counted more by `caution`."""
        # Near interpolation, the residual is rounding noise divided by almost nothing.
        noise = 16 * PRECISION**2 * self.size * spread_of_targets(self.sums, self.size)
        residuals = self.squared_errors(penalties, self.sums) + noise
        freedoms = np.array([self.freedom(penalty) for penalty in penalties])
        counted = np.array([freedoms, freedoms + caution * (freedoms - self.freedom(np.inf))])
        left = (1 - (1 + counted) / self.sums.count).clip(1e-15)
        plain, cautious = residuals / left**2
        return plain, cautious


class JointPath(RidgePath):
    """As its base, but the last columns are those of `linear`, and keep the penalty `fixed`.

    They are eliminated, which leaves a Schur complement as the Hessian of the others.
    """

    def __init__(self, sums: Scatter, size: int, linear: RidgePath, fixed: float) -> None:
        self.sums, self.size, own = sums, size, size - linear.size
        hessian, cross = sums.gram[:own, :own], sums.gram[own:size, :own]
        self._alone, self._linear_freedom = linear.weights(fixed), linear.freedom(fixed)
        # Each of the other columns, regressed on the linear ones.
        self._overlap = linear.vectors / (linear.values + fixed) @ (linear.vectors.T @ cross)
        sides = sums.gram[:own, size:] - cross.T @ self._alone
        self._factorise(hessian - cross.T @ self._overlap, sides, np.trace(hessian))
        self._shared = fixed * np.square(self._overlap @ self.vectors).sum(axis=0)

    def weights(self, penalties: Array | float) -> Array:
        own = super().weights(penalties)
        return np.vstack([own, np.tile(self._alone, np.size(penalties)) - self._overlap @ own])

    def freedom(self, penalty: float) -> float:
        added = (self.values - self._shared).clip(0) / (self.values + penalty)
        return self._linear_freedom + float(added.sum())


def spread_of_targets(sums: Scatter, size: int) -> float:
    return float(np.trace(sums.gram[size:, size:]))


def total(parts: list[Scatter]) -> Scatter:
    return sum(parts[1:], parts[0])


def usual_penalties(path: RidgePath) -> Array:
    """From where rounding takes over to where nothing is fitted."""
    return np.asarray((path.values.sum() or 1.0) * 10**_DECADES)


@dataclass(frozen=True)
class Validated:
    """A path over all the rows, and the mean squared error a row at each penalty."""

    paths: list[RidgePath]  # of all the folds, and then of all but each one
    penalties: Array
    errors: Array
    best: int

    @property
    def penalty(self) -> float:
        return float(self.penalties[self.best])

    @property
    def error(self) -> float:
        return float(self.errors[self.best])

    def solve(self) -> tuple[Array, Array]:
        return self.paths[0].solve(self.penalty)


def validate(
    folds: list[Scatter],
    path_of: Callable[[Scatter, int], RidgePath],
    given: Array | None,
    caution: float,
) -> Validated:
    """`path_of` takes the sums to fit, and the place that their path will have in `paths`."""
    paths = [whole := path_of(total(folds), 0)]
    penalties = usual_penalties(whole) if given is None else given
    if len(folds) == 1:
        errors, cautious = whole.generalised_errors(penalties, caution)
        return Validated(paths, penalties, errors / whole.sums.count, int(np.argmin(cautious)))
    errors = np.zeros(len(penalties))
    for index, held_out in enumerate(folds):
        paths.append(path_of(total(folds[:index] + folds[index + 1 :]), index + 1))
        errors += paths[-1].squared_errors(penalties, held_out)
    return Validated(paths, penalties, errors / whole.sums.count, int(np.argmin(errors)))


def leverage_arrays(
    path: RidgePath, penalty: float, error: float, linear_error: float | None, seed: int
) -> dict[str, Array]:
    """What a polynomial model needs to tell the rows that lie too far outside its training rows.

    A row with centred features z has the leverage z^T (H + penalty I)^-1 z. No training row's is
    above 1, and the noise in a prediction grows with its root. The model holds a few random
    combinations of the inverse root of that matrix, which estimate a leverage to about a third.

    They are scaled so that a row is far when |probes @ features - offset| passes 1. That is where
    the noise in a prediction outweighs what the model gains over a linear fit.
    """
    if not len(path.values) or not error:
        return {}
    penalty, count = max(penalty, PRECISION**2 * path.values.sum()), path.sums.count
    gain = (linear_error or 0.0) / error - 1
    # With few rows to a degree of freedom, ordinary new rows have a high leverage too.
    limit = max(_LEAST_LIMIT, gain) * count / max(count - path.freedom(penalty), 1)
    draws = hashing.normal(seed, np.arange(path.size), _PROBES).astype(np.float64)
    seen = path.vectors.T @ draws
    probes = path.vectors @ (seen / np.sqrt(path.values + penalty)[:, None])
    probes += (draws - path.vectors @ seen) / np.sqrt(penalty)
    probes = probes.T / np.sqrt(_PROBES * limit)
    return {"leverage_probes": probes, "leverage_offset": probes @ path.sums.mean[: path.size]}
