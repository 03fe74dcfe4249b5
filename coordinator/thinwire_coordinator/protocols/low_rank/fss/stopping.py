"""When `fss` stops adding to its coresets, and when it accepts an answer."""

from dataclasses import dataclass

from thinwire_coordinator.protocols.low_rank.fss import error_budget
from thinwire_coordinator.protocols.low_rank.fss.union import Union
from thinwire_coordinator.protocols.low_rank.problem import (
    Problem,
    Solution,
)

# A backstop: every attempt asks for more directions or finer bits than the last.
MOST_ATTEMPTS = 40


@dataclass(frozen=True)
class Losses:
    """What an answer is estimated to lose to each cause, as fractions of what eps allows."""

    dropped: float
    up: float
    down: float


def allowed_for_dropping(problem: Problem, union: Union) -> float:
    return error_budget.DROPPED * problem.eps * union.tail


def is_worth_examining(problem: Problem, union: Union) -> bool:
    """Examining costs a broadcast and a pass over the data, so a poor union is grown first."""
    return union.expected_loss() <= allowed_for_dropping(problem, union)


def has_reached_eps(problem: Problem, solution: Solution, losses: Losses) -> bool:
    bound = solution.facts["ratio_bound"]
    proved = bound is not None and bound <= 1 + problem.eps
    estimated = losses.dropped + losses.up + losses.down <= error_budget.ACCEPTED
    return proved or (estimated and not problem.task.certify)


def gives_up(problem: Problem, losses: Losses, last_bytes: float) -> bool:
    """--sketch-size forbids the directions that are needed, or --max-bytes another attempt."""
    stuck = bool(problem.task.sketch_size) and losses.dropped > error_budget.DROPPED
    return stuck or problem.room < last_bytes
