"""When `power` stops: once the convergence still to come and the last step's noise fit within eps.

Both are estimated from the last iterate, so this is no proof.
"""

from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_coordinator.protocols.low_rank.power import error_budget
from thinwire_coordinator.protocols.low_rank.power.noise import block_size, noise_loss
from thinwire_coordinator.protocols.low_rank.power.presketching import Variances
from thinwire_coordinator.protocols.low_rank.problem import Pilot, Problem

# Fewer could stop on a flat spectrum before a value a few times the rest has shown itself.
LEAST_ITERATIONS = 3
MOST_ITERATIONS = 60
# With --sketch-size, or a site that withholds longer sketches, the noise cannot be lowered, so eps
# may never be reached.
_MOST_WITH_A_FIXED_SKETCH = 9
# A direction that the random start held little of shows once its energy in the block has grown so
# many times, beside that of the block's last.
_GROWTH_TO_SHOW = 20
# An ordinary spectrum is done after so many iterations. Only then may another protocol take over.
_USUAL_ITERATIONS = 6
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
    gains: Array  # of the whole block, without their noise
    variance: float  # of all the step's noise
    hidden: float  # the most that a direction which has not yet shown could gain

    @property
    def loss(self) -> float:
        return self.ahead + self.noise


def assess(
    problem: Problem,
    seen: Pilot,
    iterations: int,
    values: Array,
    gains: Array,
    gains_before: Array,
    variance: float,
    added: Variances,
) -> Progress:
    """`variance` is the step's own noise. The presketches that it ran on add theirs."""
    k, energies = problem.k, values**2
    tail = max(seen.tail, _TAIL_DISCOUNT * float(energies[k:].sum()))
    gains = gains - variance * tail
    lags = gains * _gains_to_come(energies, gains, k, gains_before)
    # A direction beyond the k-th that is still rising may overtake one of them.
    settled = energies + lags.clip(0)
    swaps = float(np.sort(settled)[-k:].sum() - settled[:k].sum())
    variance = variance + added.fine + added.coarse
    return Progress(
        iterations,
        energies,
        tail,
        ahead=max(float(lags[:k].sum()), 0.0) + swaps,
        noise=noise_loss(variance, energies, k, tail),
        allowed=error_budget.ITERATION * problem.eps * tail,
        lags=lags[:k].clip(0),
        gains=gains,
        variance=variance,
        hidden=_hidden_gain(problem, energies, iterations),
    )


def has_converged(progress: Progress) -> bool:
    fits = max(progress.loss, error_budget.ITERATION * progress.hidden) <= progress.allowed
    return progress.iterations >= LEAST_ITERATIONS and fits


def gives_up(problem: Problem, progress: Progress, seen: Pilot, patience: float) -> bool:
    if seen.is_low_rank:  # what is left to gain is the arithmetic's own noise
        return progress.iterations >= LEAST_ITERATIONS
    if progress.iterations >= _USUAL_ITERATIONS and problem.run.spent > patience:
        return True
    is_fixed = problem.task.sketch_size or problem.most_sketch_rows(block_size(problem)) < problem.n
    return bool(is_fixed) and progress.iterations >= _MOST_WITH_A_FIXED_SKETCH


def _hidden_gain(problem: Problem, energies: Array, iterations: int) -> float:
    """The start is half an iteration, and each half multiplies by the ratio of the energies."""
    if not problem.k < len(energies) < min(problem.n, problem.d):
        return 0.0
    highest = energies[-1] * _GROWTH_TO_SHOW ** (1 / (2 * iterations + 1))
    return max(float(highest - energies[problem.k - 1]), 0.0)


def _gains_to_come(energies: Array, gains: Array, k: int, before: Array) -> Array:
    """For each direction, as a multiple of its last gain.

    Each half step shrinks direction i's error by the ratio of energies. The error is spread
    over the tail, whose typical energy is well below the block's last, unless the tail is flat.
    Where the gains hardly fall, their series has no useful sum. But a gain is a squared residual
    over the energy, and the energies that a direction mixes lie within about a residual of its own.
    """
    own = np.maximum(energies, 1e-300)
    rates = np.minimum(energies[-1] / own, 1)
    rates *= (1 + rates) / 2
    # One that is turning into a larger direction, which the start held little of, does not slow.
    seen = np.sqrt((gains / np.where(before > 0, before, np.inf)).clip(0, 1))
    rates[k:] = np.maximum(rates, seen)[k:]
    relative_residuals = np.sqrt(np.abs(gains) / own)
    return np.asarray(rates / np.maximum(np.maximum(1 - rates, relative_residuals), 1e-9))
