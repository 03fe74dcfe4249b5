"""When `power` stops: once the convergence still to come and the last step's noise fit within eps.

Both are estimated from the last iterate, so this is no proof.
"""

from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_coordinator.protocols.low_rank.power import error_budget
from thinwire_coordinator.protocols.low_rank.power.noise import noise_loss
from thinwire_coordinator.protocols.low_rank.power.presketching import Variances
from thinwire_coordinator.protocols.low_rank.power.sizes import block_size
from thinwire_coordinator.protocols.low_rank.problem import (
    Pilot,
    Problem,
)

# Fewer could stop on a flat spectrum before a value a few times the rest has shown itself.
LEAST_ITERATIONS = 3
MOST_ITERATIONS = 60
# With --sketch-size, or a site that withholds longer sketches, the noise cannot be lowered, so eps
# may never be reached.
_MOST_WITH_A_FIXED_SKETCH = 9
# On a flat spectrum the series of gains has no useful sum, so it is cut at this many last gains.
_MOST_GAINS_AHEAD = 4.0
# The block's energy beyond k bounds the tail from below, once discounted for the noise in it.
_TAIL_DISCOUNT = 0.8


@dataclass(frozen=True)
class Progress:
    """After an iteration. `ahead`, `noise` and `allowed` are amounts of residual."""

    iterations: int
    energies: Array
    tail: float
    ahead: float  # what further iterations would gain
    noise: float  # what this one's noise has cost
    allowed: float  # for the two together
    lags: Array  # `ahead`, for each direction
    variance: float  # of all the step's noise

    @property
    def loss(self) -> float:
        return self.ahead + self.noise


def assess(
    problem: Problem,
    seen: Pilot,
    iterations: int,
    values: Array,
    gains: Array,
    variance: float,
    added: Variances,
) -> Progress:
    """`variance` is the step's own noise. The presketches that it ran on add theirs."""
    k, energies = problem.k, values**2
    tail = max(seen.tail, _TAIL_DISCOUNT * float(energies[k:].sum()))
    gains, rates = gains[:k] - variance * tail, _gains_to_come(energies, k)
    variance = variance + added.fine + added.coarse
    return Progress(
        iterations,
        energies,
        tail,
        ahead=max(float(gains @ rates), 0.0),
        noise=noise_loss(variance, energies, k, tail),
        allowed=error_budget.ITERATION * problem.eps * tail,
        lags=(gains * rates).clip(0),
        variance=variance,
    )


def has_converged(progress: Progress, seen: Pilot) -> bool:
    fits = progress.loss <= progress.allowed or seen.is_low_rank
    return progress.iterations >= LEAST_ITERATIONS and fits


def gives_up(problem: Problem, progress: Progress) -> bool:
    is_fixed = problem.task.sketch_size or problem.most_sketch_rows(block_size(problem)) < problem.n
    return bool(is_fixed) and progress.iterations >= _MOST_WITH_A_FIXED_SKETCH


def _gains_to_come(energies: Array, k: int) -> Array:
    """For each direction, as a multiple of its last gain.

    Each half step shrinks direction i's error by the ratio of energies. The error is spread
    over the tail, whose typical energy is well below the block's last, unless the tail is flat.
    """
    rates = np.minimum(energies[-1] / np.maximum(energies[:k], 1e-300), 1)
    rates *= (1 + rates) / 2
    return np.asarray(np.minimum(rates / np.maximum(1 - rates, 1e-9), _MOST_GAINS_AHEAD))
