"""Ridge solutions, and their cross-validation, from sums alone. The intercept is not penalised."""

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.methods.kernels.scatter import PRECISION, Scatter

_DECADES = np.arange(-12, 1.01, 0.25)


class RidgePath:
    """The solution for every penalty, from one eigendecomposition of the Hessian."""

    def __init__(self, sums: Scatter, size: int) -> None:
        self.sums, self.size = sums, size
        hessian = sums.gram[:size, :size]
        values, vectors = np.linalg.eigh(hessian)
        sound = values > PRECISION**2 * np.trace(hessian)
        self.values, self.vectors = values[sound], vectors[:, sound]
        self.loads = self.vectors.T @ sums.gram[:size, size:]

    def solve(self, penalty: float) -> tuple[Array, Array]:
        """The weights, a column for each target, and the intercepts."""
        weights = self.vectors @ (self.loads / (self.values + penalty)[:, None])
        return weights, self.sums.mean[self.size :] - self.sums.mean[: self.size] @ weights

    def squared_error(self, penalty: float, rows: Scatter) -> float:
        """Summed over other rows, of which only the sums are known."""
        (weights, intercept), size = self.solve(penalty), self.size
        bias = rows.mean[:size] @ weights + intercept - rows.mean[size:]
        cross = rows.gram[:size, :size] @ weights - 2 * rows.gram[:size, size:]
        spread = np.trace(rows.gram[size:, size:]) + np.vdot(weights, cross)
        return float(max(spread, 0) + rows.count * bias @ bias)

    def generalised_error(self, penalty: float) -> float:
        """Leave-one-out error, summed, as if every row had the same leverage."""
        freedom = 1 + np.sum(self.values / (self.values + penalty))
        left = max(1 - freedom / self.sums.count, 0)
        # Near interpolation, the residual is rounding noise divided by almost nothing.
        noise = 16 * PRECISION**2 * self.size * spread_of_targets(self.sums, self.size)
        return float((self.squared_error(penalty, self.sums) + noise) / max(left**2, 1e-30))


def spread_of_targets(sums: Scatter, size: int) -> float:
    return float(np.trace(sums.gram[size:, size:]))


def total(parts: list[Scatter]) -> Scatter:
    return sum(parts[1:], parts[0])


def usual_penalties(path: RidgePath) -> Array:
    """From where rounding takes over to where nothing is fitted."""
    return np.asarray((path.values.sum() or 1.0) * 10**_DECADES)


def validate(path: RidgePath, folds: list[Scatter], penalties: Array) -> Array:
    """The mean squared error a row for each penalty. `path` is that of all the folds."""
    if len(folds) == 1:
        return np.array([path.generalised_error(p) / path.sums.count for p in penalties])
    errors = np.zeros(len(penalties))
    for index, held_out in enumerate(folds):
        others = RidgePath(total(folds[:index] + folds[index + 1 :]), path.size)
        errors += [others.squared_error(penalty, held_out) for penalty in penalties]
    return errors / path.sums.count
