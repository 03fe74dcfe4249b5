"""What a run may say of its accuracy, once every protocol's common errors are allowed for."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from thinwire_coordinator.protocols.low_rank import accuracy, zeros
from thinwire_coordinator.protocols.low_rank.accuracy import Uncertainty
from thinwire_coordinator.protocols.low_rank.problem import Problem, Solution
from thinwire_coordinator.protocols.low_rank.standardising_errors import StandardisingErrors
from thinwire_coordinator.protocols.rounds import Conversation

SMALLEST_EPS = 1e-9
# Estimated angles can be too low, so only this part of --angle counts as having met it.
_ESTIMATE_MARGIN = 0.25
# The part of eps that the common errors may cost, and the eps that stands for working precision.
_COMMON_PART, _WORKING_EPS = 0.25, 1e-6


@dataclass(frozen=True)
class Claims:
    """Change a field to learn what a run could say without one cause of error."""

    problem: Problem
    solution: Solution
    eps: float  # as it was asked for
    known: Uncertainty  # the protocol's own errors
    errors: StandardisingErrors
    has_zeros: bool

    def facts(self) -> dict[str, Any]:
        known, loss = self.errors.added_to(self.known)
        return self._of_angles(known) | self._of_residual(loss)

    def missed(self) -> list[str]:
        """Those of "angle" and "eps" that were not reached."""
        facts = self.facts()
        return [goal for goal in ("angle", "eps") if facts[f"{goal}_reached"] is False]

    def with_errors(self, **changes: float) -> "Claims":
        errors = dataclasses.replace(self.errors, **changes)  # type: ignore[arg-type]
        return dataclasses.replace(self, errors=errors)

    def if_converged(self) -> "Claims":
        """Had the protocol made no error of its own."""
        energies = self.known.energies.clip(0)
        known = accuracy.of_exact(energies**0.5, len(energies), self.known.shares_norm)
        solution = dataclasses.replace(
            self.solution, facts={"eps_reached": True}, may_have_missed=False
        )
        return dataclasses.replace(self, known=known, solution=solution)

    def _of_angles(self, known: Uncertainty) -> dict[str, Any]:
        found = accuracy.assess(known, self.problem.k, self.has_zeros)
        angle = math.radians(self.problem.task.angle)
        allowed = angle if self.solution.holds_angle else _ESTIMATE_MARGIN * angle
        is_reached = bool(found.angles.max() <= allowed) and not self.solution.may_have_missed
        return {"angle_reached": is_reached if angle else None} | found.facts(self.problem.n)

    def _of_residual(self, loss: float) -> dict[str, Any]:
        """`loss` is what centring and scaling may have added to it."""
        known, solution, k = self.known, self.solution, self.problem.k
        bound, reached = solution.facts.get("ratio_bound"), solution.facts.get("eps_reached")
        if bound is not None and bound <= 1 + max(self.eps, SMALLEST_EPS):
            reached = True
        nothing = (accuracy.ZERO * known.shares_norm) ** 2
        if k == self.problem.d or (self.has_zeros and solution.residual + loss <= nothing):
            return {"eps_reached": True}
        loss += accuracy.arithmetic_loss(known, k)
        if not self.eps:  # no protocol has held its own errors to anything
            loss += float(known.energies[:k].clip(0) @ known.outside[:k] ** 2)
        if zeros.leaves_nothing(solution, known):
            # Protocols accept any answer that leaves so little, however much less would be best.
            loss += float(known.shifts[:k].sum())
        else:  # and any vector that looks like zero
            loss += float(known.shifts[:k] @ accuracy.looks_zero(known)[:k])
        if loss > _COMMON_PART * max(self.eps, _WORKING_EPS) * solution.residual:
            unproved = {"ratio_bound": None, "ratio_bound_failure_probability": None}
            return {"eps_reached": False} | unproved
        widened = bound and bound * (1 + loss / (solution.residual - loss or math.inf))
        if reached and widened and self.problem.task.certify:
            reached = widened <= 1 + max(self.eps, _WORKING_EPS)
        return {"eps_reached": reached, "ratio_bound": widened}


def settle(
    problem: Problem, solution: Solution, eps: float, errors: StandardisingErrors
) -> Conversation[Claims]:
    known = solution.uncertainty
    assert known is not None, "closing a candidate finds it"
    if zeros.leaves_nothing(solution, known):
        known = _within_residual(known, problem.k, solution.residual)
    has_zeros = yield from zeros.are_real(problem, solution, known)
    return Claims(problem, solution, eps, known, errors, has_zeros)


def _within_residual(known: Uncertainty, k: int, residual: float) -> Uncertainty:
    """No neighbour has more energy than the residual, whatever noise a Gram matrix showed there."""
    most = np.where(np.arange(len(known.energies)) < k, np.inf, residual)
    energies = np.minimum(known.energies, most)
    shifts = np.minimum(known.shifts, most - energies)
    return dataclasses.replace(known, energies=energies, shifts=shifts)
