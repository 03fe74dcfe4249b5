"""What inexact means and standard deviations do to an answer, whichever protocol found it.

A mean that is off by m leaves m in every row, which adds n m m^T to A^T A. Standard deviations that
are off by the relative errors E make it (I + E) A^T A (I + E), which couples components i and j by
(energy_i + energy_j) v_i^T E v_j.
"""

import math
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.numerics import linalg
from thinwire_coordinator.protocols.low_rank import accuracy, noise_model
from thinwire_coordinator.protocols.low_rank.accuracy import Uncertainty
from thinwire_coordinator.protocols.low_rank.problem import Problem, Solution
from thinwire_coordinator.protocols.setup.standardise import MEAN_ERROR, Scaling

# No iteration shrinks the error of an estimate, and one draw of it can decide an angle.
_ESTIMATE_MARGIN = 2.5


@dataclass(frozen=True)
class Couplings:
    """The typical sizes of v_i^T E v_j: between any two known directions, and to all the others."""

    within: Array
    outside: Array


@dataclass(frozen=True)
class StandardisingErrors:
    problem: Problem
    solution: Solution
    mean_energy: float  # n m^T m
    arithmetic: Couplings | None  # of the standard deviations
    unit: Couplings | None  # of their estimates, for a relative error of 1
    estimate: float  # that relative error
    has_lost_columns: bool = False  # of which nothing is known, so nothing else is either

    @classmethod
    def of(
        cls, problem: Problem, solution: Solution, mean: Array | None, scale: Scaling | None
    ) -> "StandardisingErrors":
        """`mean` is given if the shares subtracted it as a double."""
        offset = 0.0 if mean is None else linalg.energy(MEAN_ERROR * mean * problem.weights)
        # The run has measured it along with everything else.
        offset = min(problem.n * offset, linalg.energy(solution.values) + solution.residual)
        if scale is None:
            return cls(problem, solution, offset, None, None, 0.0)
        components = linalg.final_components(solution.basis, solution.rotation)
        arithmetic = _couplings(solution, components, scale.arithmetic, None)
        unit = _couplings(solution, components, np.ones(problem.d), scale.draws)
        return cls(
            problem, solution, offset, arithmetic, unit, scale.estimate, scale.has_lost_columns
        )

    def added_to(self, known: Uncertainty) -> tuple[Uncertainty, float]:
        """And what they may add to the residual."""
        offset = self.mean_energy + self.has_lost_columns * self.problem.n * self.problem.d
        known = known.plus(0.0, offset, offset / 2)
        if self.arithmetic is None or self.unit is None:
            return known, offset
        problem, k, energies = self.problem, self.problem.k, known.energies.clip(0)
        estimate = _ESTIMATE_MARGIN * self.estimate
        within = np.hypot(self.arithmetic.within, estimate * self.unit.within)
        beyond = np.hypot(self.arithmetic.outside, estimate * self.unit.outside)
        mixing = noise_model.MARGIN * within * (energies[:, None] + energies)
        nearest = energies[-1] * (len(energies) > k)
        far = max(self.solution.residual - float(energies[k:].sum()), 0)
        gaps = noise_model.typical_gaps(problem, energies, nearest, far)
        # The other end of a coupling has as much less energy as its gap says.
        pulls = noise_model.MARGIN * beyond * (2 * energies - gaps)
        outside, crossing = accuracy.turn(pulls, gaps), mixing[:k, k:]
        turns = accuracy.turn(crossing, energies[:k, None] - energies[k:])
        loss = offset + float(pulls @ outside + np.sum(crossing * turns))
        return known.plus(outside, mixing.diagonal(), mixing), loss


def _couplings(
    solution: Solution, components: Array, errors: Array, draws: Array | None
) -> Couplings:
    """The columns' `errors` count as independent, or as the draws have them if that is worse."""
    assert solution.uncertainty is not None
    energies, (k, d) = solution.uncertainty.energies.clip(0), components.shape
    squares = components**2
    # The neighbours' vectors are not known. Independent errors spread over all d directions.
    inside, lengths = squares * errors**2 @ squares.T, squares @ errors**2
    towards = np.outer(lengths, np.full(len(energies) - k, 1 / d))
    if draws is not None:
        drawn = np.mean([(components * draw @ components.T) ** 2 for draw in draws], axis=0)
        whole = squares @ np.mean(draws**2, axis=0)
        inside, lengths = np.maximum(inside, drawn), np.maximum(lengths, whole)
        # Errors that go with the correlations lie along the directions that make those.
        parts = np.minimum(energies[k:] / (solution.residual or math.inf), 1)
        towards = np.maximum(towards, np.outer((whole - drawn.sum(axis=1)).clip(0), parts))
    rest = np.full((len(energies) - k,) * 2, towards.max(initial=0))
    within = np.sqrt(np.block([[inside, towards], [towards.T, rest]]))
    return Couplings(within, np.pad(np.sqrt(lengths * (k < d)), (0, len(energies) - k)))
