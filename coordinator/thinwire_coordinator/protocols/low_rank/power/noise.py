"""What sketching and rounding cost the power protocol, and so how large its messages are.

Both act alike: they add to the Gram matrix's entry between directions i and j a noise of variance
v * energy_i * energy_j. Throughout this package `variance` is that relative variance v. A sketch of
m rows gives v = 1 / m. Rounding an m-long vector by r of its length gives r^2 / m, so a bit or two
an entry is enough.
"""

import math
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_coordinator.protocols.low_rank.power import error_budget
from thinwire_coordinator.protocols.low_rank.problem import Problem

# The energy that rounding adds to a long vector on its way up and down, over the vector's own.
_ROUNDING = 0.72
# Noise from the way up has to be paid for again on the way down, so it gets the smaller part.
_UP_PART = 0.3
# A few pairs can dominate the loss, and each is a chi-squared draw.
_WORST_PAIR_MARGIN = 5
# A sketch adds noise of its own, so it must shorten the vectors by this factor to be worth it.
_LEAST_SHRINKING = 1.3
# The variances that are tried, as factors of the last: eight to an octave, down to about a sixth.
_REFINEMENTS = 2.0 ** (-np.arange(22) / 8)

# The first iteration's noise variance, over the last one's. Early noise is soon iterated away.
FIRST_COARSENESS = 16
# Directions beyond k speed convergence and show the gap below the k-th: k / 4, and at least these.
_LEAST_OVERSAMPLING = 5
# A sketch keeps the block well conditioned only if it is many times longer than the block is wide.
_LEAST_ROWS_A_DIRECTION = 16


@dataclass(frozen=True)
class Resolution:
    rows: int
    noise: float  # as _ROUNDING

    @property
    def up_error(self) -> float:
        return math.sqrt(_UP_PART * self.noise)

    @property
    def down_error(self) -> float:
        return math.sqrt((1 - _UP_PART) * self.noise)


def block_size(problem: Problem) -> int:
    size = problem.task.second_sketch_size or problem.k + max(_LEAST_OVERSAMPLING, problem.k // 4)
    if problem.withholding:  # as many combinations as there are rows would give them away
        size = max(min(size, int(problem.layout.counts[problem.withholding].min()) - 1), problem.k)
    return min(size, problem.n, problem.d)


def final_variance(problem: Problem) -> float:
    """The noise variance that a spectrum with no near ties needs."""
    return error_budget.LAST_SKETCH * problem.eps / problem.k


def resolution(problem: Problem, variance: float) -> Resolution:
    """The cheaper way to reach a noise variance: a sketch, or all n rows and only rounding."""
    n, size = problem.n, block_size(problem)
    least = _LEAST_ROWS_A_DIRECTION * size
    rows, noise = max(math.ceil((1 + _ROUNDING) / variance), least), _ROUNDING
    if rows * _LEAST_SHRINKING >= n and not problem.layout.rows_by_label:
        # The noise must also leave the block well conditioned.
        rows, noise = n, min(variance * n, 2.0, 0.5 * n / least)
    rows = int(min(rows, problem.most_sketch_rows(size)))
    return Resolution(problem.task.sketch_size or rows, noise)


def least_variance(rows: float) -> float:
    """Of a step whose sketch has so many rows."""
    return (1 + _ROUNDING) / rows


def noise_loss(variance: float, energies: Array, k: int, tail: float) -> float:
    """The residual that noise of this variance adds, given the leading energies."""
    return float(_losses(np.array([variance]), energies, k, tail)[0])


def variance_for(
    loss: float, energies: Array, k: int, tail: float, ceiling: float, present: float
) -> float:
    """The highest variance, from `ceiling` down to a sixth of it, that costs no more than `loss`
    on top of the variance that is `present` anyway."""
    variances = ceiling * _REFINEMENTS
    return float(
        variances[_losses(variances + present, energies, k, tail) <= loss].max(
            initial=variances[-1]
        )
    )


def _losses(variances: Array, energies: Array, k: int, tail: float) -> Array:
    top, neighbours = energies[:k, None], energies[None, k:]
    spread = np.sqrt(variances[:, None, None] * top * neighbours)
    pairs = spread**2 / np.maximum(np.maximum(top - neighbours - 2 * spread, 2 * spread), 1e-300)
    near = pairs.sum(axis=(1, 2)) + _WORST_PAIR_MARGIN * pairs.max(axis=(1, 2), initial=0)
    far = max(tail - float(neighbours.sum()), 0) * variances
    nearness = 1 / np.maximum(1 - 0.5 * energies[-1] / np.maximum(top, 1e-300), 0.5)
    return np.asarray(near + far * nearness.sum())
