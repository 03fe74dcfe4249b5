"""When `auto` stops growing coresets, and iterates from their union instead.

Coresets end once nothing that the sites hold back could matter. Where a share's spectrum is flat,
as it is with a few hundred people and many variants, that takes nearly all of its rows. An
iteration looks at the sum of what is held back, which is far smaller than its worst case.
"""

import dataclasses

import numpy as np

from thinwire_common import limits
from thinwire_coordinator.protocols.layout import outdated_servers
from thinwire_coordinator.protocols.low_rank.fss import error_budget, stopping
from thinwire_coordinator.protocols.low_rank.fss.precision import MOST_GROWTH, Precision
from thinwire_coordinator.protocols.low_rank.fss.union import Union
from thinwire_coordinator.protocols.low_rank.lobpcg.protocol import PROTOCOL as ITERATION
from thinwire_coordinator.protocols.low_rank.problem import Problem, Solution
from thinwire_coordinator.protocols.rounds import Conversation

# Beyond this flatness, even half of a share's directions would hardly halve the largest one left.
_FLAT = 0.5
# A union that is nearer than this to being good enough needs only a few more directions.
_FAR_OFF = 2


def is_due(problem: Problem, union: Union, precision: Precision) -> bool:
    if not _is_allowed(problem) or stopping.is_worth_examining(problem, union):
        return False
    most = np.array([limits.most_directions(int(count)) for count in problem.layout.counts])
    would_reveal = (precision.directions <= most) & (most < MOST_GROWTH * precision.directions)
    is_far_off = union.expected_loss() > _FAR_OFF * stopping.allowed_for_dropping(problem, union)
    return bool(np.any(would_reveal & (most < problem.d))) or (
        is_far_off and _is_flat(problem, union)
    )


def is_due_after_a_miss(problem: Problem, union: Union, losses: stopping.Losses) -> bool:
    return (
        _is_allowed(problem) and losses.dropped > error_budget.DROPPED and _is_flat(problem, union)
    )


def iterate_from(problem: Problem, union: Union) -> Conversation[Solution]:
    solution = yield from ITERATION.solve(dataclasses.replace(problem, guess=union.basis))
    solution.facts.update(protocol="lobpcg", reason="coresets would have held most of the rows")
    return solution


def _is_allowed(problem: Problem) -> bool:
    task, run = problem.task, problem.run
    is_free = problem.is_auto and not (task.certify or task.lossless or run.spec.max_bytes)
    return is_free and not outdated_servers(run, problem.layout, ITERATION.revision)


def _is_flat(problem: Problem, union: Union) -> bool:
    return union.flatness(np.minimum(problem.layout.counts, problem.d)) > _FLAT
