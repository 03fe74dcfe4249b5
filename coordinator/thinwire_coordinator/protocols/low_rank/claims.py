"""What a run may say of its accuracy, once every protocol's common errors are allowed for."""

import math
from typing import Any

import numpy as np

from thinwire_common.numerics import linalg
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.wire import handshake
from thinwire_coordinator.protocols import sums
from thinwire_coordinator.protocols.low_rank import accuracy, noise_model
from thinwire_coordinator.protocols.low_rank.accuracy import Uncertainty
from thinwire_coordinator.protocols.low_rank.problem import Problem, Solution
from thinwire_coordinator.protocols.rounds import Conversation
from thinwire_coordinator.protocols.setup.layout import outdated_servers

SMALLEST_EPS = 1e-9
# Estimated angles can be too low, so only this part of --angle counts as having met it.
_ESTIMATE_MARGIN = 0.25
# The part of eps that arithmetic may cost, and the eps that stands for working precision in that.
_ARITHMETIC_PART, _WORKING_EPS = 0.25, 1e-6
# Zeros are believed only beyond a cliff this high: a spectrum that slopes into them goes on.
_CLIFF = 1e4
# And only if the shares are at most so many times the size of the matrix that they make up,
_MOST_CANCELLATION = 100
# and a typical entry is at least this part of the root mean square, so that none have drowned.
_LEAST_TYPICAL_ENTRY = 1e-3


def settle(
    problem: Problem, solution: Solution, eps: float, scale_error: float = 0.0
) -> Conversation[dict[str, Any]]:
    """The report's facts on accuracy. `scale_error` is that of the standard deviations."""
    known = solution.uncertainty
    assert known is not None, "closing a candidate finds it"
    if scale_error:
        components = linalg.final_components(solution.basis, solution.rotation)
        known = noise_model.with_scale_error(known, components, scale_error)
    has_zeros = yield from _has_low_rank(problem, solution, known)
    facts = _of_angles(problem, solution, known, has_zeros) | _of_residual(solution, eps)
    allowed = _ARITHMETIC_PART * max(eps, _WORKING_EPS) * solution.residual
    if has_zeros or problem.k == problem.d or not known.shares_norm:
        return facts
    if _is_nothing(solution, known) or accuracy.arithmetic_loss(known, problem.k) > allowed:
        problem.run.note(_beyond_double_precision(problem, solution, known))
        facts.update(eps_reached=False, ratio_bound=None, ratio_bound_failure_probability=None)
    return facts


def _of_angles(
    problem: Problem, solution: Solution, known: Uncertainty, has_zeros: bool
) -> dict[str, Any]:
    found, angle = accuracy.assess(known, problem.k, has_zeros), math.radians(problem.task.angle)
    allowed = angle if solution.holds_angle else _ESTIMATE_MARGIN * angle
    reached = bool(found.angles.max() <= allowed) if angle else None
    return {"angle_reached": reached} | found.facts(problem.n)


def _of_residual(solution: Solution, eps: float) -> dict[str, Any]:
    bound = solution.facts.get("ratio_bound")
    is_proved = bound is not None and bound <= 1 + max(eps, SMALLEST_EPS)
    return {"eps_reached": is_proved or solution.facts.get("eps_reached")}


def _is_nothing(solution: Solution, known: Uncertainty) -> bool:
    return solution.residual <= (accuracy.ZERO * known.shares_norm) ** 2


def _has_low_rank(problem: Problem, solution: Solution, known: Uncertainty) -> Conversation[bool]:
    """Whether what looks like zero is zero, and is not merely small beside something huge."""
    run, layout = problem.run, problem.layout
    real = known.energies[~accuracy.looks_zero(known)]
    if not _is_nothing(solution, known):
        return False
    if not known.shares_norm or len(real) >= min(problem.n - problem.task.centre, problem.d):
        return True
    is_cliff = real.min(initial=math.inf) > (_CLIFF * accuracy.ZERO * known.shares_norm) ** 2
    cancels = known.shares_norm > _MOST_CANCELLATION * math.sqrt(real.sum())
    cannot_ask = outdated_servers(run, layout, handshake.GRAM_AND_MAGNITUDES) or (
        run.is_masked and layout.partition == "sum"
    )
    if cancels or cannot_ask or not is_cliff:
        return False
    ((count, squares, logarithms),) = yield from sums.ask_for_one(
        run, "magnitudes", pb.Magnitudes(), (1, 3)
    )
    return bool(np.exp2(logarithms / count) > _LEAST_TYPICAL_ENTRY * math.sqrt(squares / count))


def _beyond_double_precision(problem: Problem, solution: Solution, known: Uncertainty) -> str:
    whole = math.sqrt(linalg.energy(solution.values) + solution.residual)
    lead = "the smallest components, or what they leave, are too small for double precision beside"
    if problem.layout.partition == "sum" and known.shares_norm > _MOST_CANCELLATION * whole:
        return f"{lead} the sites' shares, which nearly cancel; take any large offset out of them"
    return f"{lead} the largest; ask for fewer, or look for a huge column, row or cell"
