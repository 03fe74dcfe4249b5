"""How `fss` divides eps, and so when it stops adding to its coresets and accepts an answer.

Each figure is a fraction of eps times the best residual. DROPPED, UP and DOWN are aims for a first
attempt, and add up to a little more than ACCEPTED. What decides is the sum of the three losses, as
estimated once the servers have examined the answer.
"""

from dataclasses import dataclass

from thinwire_coordinator.protocols.low_rank.fss.union import Union
from thinwire_coordinator.protocols.low_rank.problem import Problem, Solution

# The directions that no site sent.
DROPPED = 0.6
# The part of that which goes to directions too weak to be worth asking for.
TOO_WEAK = 0.2
# Rounding the coresets on their way up.
UP = 0.18
# Rounding the answer on its way down.
DOWN = 0.3
# All three together. What is left over covers the error of the estimates.
ACCEPTED = 0.95

# The most for DOWN once a proof has failed.
CERTIFIED_DOWN = 0.1

# A backstop: every attempt asks for more directions or finer bits than the last.
MOST_ATTEMPTS = 40


def certified_up(eps: float) -> float:
    """The most for UP once a proof has failed. The bound loses the norm of the rounding error, not
    its square, so the error's energy must fall as eps squared."""
    return eps / 100


@dataclass(frozen=True)
class Losses:
    """What an answer is estimated to lose to each cause, as fractions of what eps allows."""

    dropped: float
    up: float
    down: float


def allowed_for_dropping(problem: Problem, union: Union) -> float:
    return DROPPED * problem.eps * union.tail


def is_worth_examining(problem: Problem, union: Union) -> bool:
    """Examining costs a broadcast and a pass over the data, so a poor union is grown first."""
    return union.expected_loss() <= allowed_for_dropping(problem, union)


def has_reached_eps(problem: Problem, solution: Solution, losses: Losses) -> bool:
    bound = solution.facts["ratio_bound"]
    proved = bound is not None and bound <= 1 + problem.eps
    estimated = losses.dropped + losses.up + losses.down <= ACCEPTED
    return proved or (estimated and not problem.task.certify)


def gives_up(problem: Problem, losses: Losses, last_bytes: float) -> bool:
    """--sketch-size forbids the directions that are needed, or --max-bytes another attempt."""
    stuck = bool(problem.task.sketch_size) and losses.dropped > DROPPED
    return stuck or problem.room < last_bytes
