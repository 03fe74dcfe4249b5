"""Chooses, by cross-validation, among the features alone, the columns alone, and both.

A few hundred random features cannot hold the linear terms of many columns, so the columns
themselves stand beside them. They have a penalty of their own, which is that of their best fit
alone. The sums hold [features, columns, targets].
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.methods.kernels.scatter import Scatter
from thinwire_coordinator.protocols.kernels import penalty
from thinwire_coordinator.protocols.kernels.penalty import JointPath, RidgePath, Validated

# A later model must lower the error by this part of it, and by this part of the target's variance.
# A smaller gain is mostly the luck of the folds, or rounding.
_GAIN, _LEAST_GAIN = 0.01, 1e-8
# Columns whose deviations lie within this ratio fit much alike, standardised or not.
_ALIKE = 2


@dataclass(frozen=True)
class Fit:
    weights: Array  # a row for each feature
    linear_weights: Array | None  # and for each column, if the model has a linear part
    intercept: Array
    facts: dict[str, Any]
    path: RidgePath  # of the features alone
    fallback: tuple[Array, Array] | None  # the linear fit, if it was a candidate and lost


def fit(folds: list[Scatter], size: int, linear_size: int, given: Array | None) -> Fit:
    """Penalties that are `given` name the model: a linear fit is then only scored beside it."""
    whole, end = penalty.total(folds), size + linear_size
    variance = penalty.spread_of_targets(whole, end) / whole.count

    def beats(one: Validated, other: Validated) -> bool:
        return one.error < (1 - _GAIN) * other.error - _LEAST_GAIN * variance

    kernel = _alone(folds, np.ones(size), 0, end, given, penalty.CAUTION * (given is None))
    facts: dict[str, Any] = {"target_variance": variance, "penalties_given": given is not None}
    facts |= {"folds": len(folds), "linear_error": None, "linear_part": "none"}
    path, fallback = kernel.paths[0], None
    if linear_size:
        units = _unit_choices(deviations(whole, size, end))
        fits = ((_alone(folds, unit, size, end), unit) for unit in units)
        linear, unit = min(fits, key=lambda pair: pair[0].error)
        facts["linear_error"] = linear.error
    if linear_size and given is None:
        weights, intercept = linear.solve()
        fallback = weights / unit[:, None], intercept
        scaled = [_columns(fold, np.r_[np.ones(size), unit], 0, end) for fold in folds]

        def joint_path(sums: Scatter, place: int) -> RidgePath:
            return JointPath(sums, end, linear.paths[place], linear.penalty)

        joint = penalty.validate(scaled, joint_path, None, penalty.CAUTION)
        if beats(joint, kernel) and beats(joint, linear):
            weights, intercept = joint.solve()
            facts |= _scores(joint) | {"linear_part": "joined"}
            own = weights[size:] / unit[:, None]
            return Fit(weights[:size], own, intercept, facts, path, fallback)
        if beats(linear, kernel):
            facts |= _scores(linear) | {"linear_part": "alone"}
            return Fit(np.zeros((size, len(intercept))), *fallback, facts, path, None)
    weights, intercept = kernel.solve()
    return Fit(weights, None, intercept, facts | _scores(kernel), path, fallback)


def _scores(chosen: Validated) -> dict[str, Any]:
    return {
        "penalty": chosen.penalty,
        "validation_error": chosen.error,
        "penalties": chosen.penalties.tolist(),
        "validation_errors": chosen.errors.tolist(),
    }


def deviations(sums: Scatter, start: int, end: int) -> Array:
    """0 for a column that is constant but for rounding."""
    values = np.sqrt(sums.gram.diagonal()[start:end].clip(0) / sums.count)
    return np.where(values > 8 * np.finfo(np.float64).eps * np.abs(sums.mean[start:end]), values, 0)


def _unit_choices(spreads: Array) -> list[Array]:
    """Standardised columns; and the columns as they are, if that differs."""
    varying = spreads[spreads > 0]
    choices = [np.where(spreads > 0, spreads, np.inf)]
    if len(varying) and varying.max() > _ALIKE * varying.min():
        choices.append(np.where(spreads > 0, 1, np.inf))
    return choices


def _alone(
    folds: list[Scatter],
    units: Array,
    start: int,
    end: int,
    given: Array | None = None,
    caution: float = 0.0,
) -> Validated:
    own = [_columns(fold, units, start, end) for fold in folds]
    return penalty.validate(own, lambda sums, _: RidgePath(sums, len(units)), given, caution)


def _columns(sums: Scatter, units: Array, start: int, end: int) -> Scatter:
    """The columns from `start` on, each in its unit; and the targets, which begin at `end`."""
    kept = np.r_[start : start + len(units), end : len(sums.mean)]
    factors = np.r_[1 / units, np.ones(len(sums.mean) - end)]
    gram = sums.gram[np.ix_(kept, kept)] * factors * factors[:, None]
    return Scatter(sums.count, sums.mean[kept] * factors, gram)
