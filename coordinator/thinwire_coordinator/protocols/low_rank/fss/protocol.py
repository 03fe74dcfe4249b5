"""Row coresets (Feldman, Schmidt and Sohler), grown as far as the evidence calls for. Rows only.

    up    the spectrum of each share, which sets the error budget
    up    its top m scaled right singular vectors, and its means
    down  V, the top k right singular vectors of their union
    up    the k x k factor of A_t V, the residual, and a sketch of what V missed

Guarantee: m = k + k / eps gives ratio <= 1 + eps for any data. Real data needs little more than k,
so m starts there. More directions, or finer bits, are asked for while a direction that no site sent
could matter, or the measured cross terms say that V is off. Cost: s (m + k + 2) d numbers.

Departures: a large share finds its directions by a randomized method; shares are centred on their
own means, and the sites' offsets from the global mean join the union as s more rows. Under `auto`,
coresets that would have to hold most of their shares are given up, and `lobpcg` goes on from them.
"""

import dataclasses

import numpy as np

from thinwire_common import limits
from thinwire_coordinator.protocols.layout import outdated_servers
from thinwire_coordinator.protocols.low_rank import costs
from thinwire_coordinator.protocols.low_rank.costs import Cost
from thinwire_coordinator.protocols.low_rank.fss import error_budget
from thinwire_coordinator.protocols.low_rank.fss.coresets import Coresets
from thinwire_coordinator.protocols.low_rank.fss.examination import examine, overhead_bytes
from thinwire_coordinator.protocols.low_rank.fss.precision import (
    MOST_GROWTH,
    Precision,
    can_grow,
    enlarged,
    first_precision,
    refined,
)
from thinwire_coordinator.protocols.low_rank.fss.union import Union
from thinwire_coordinator.protocols.low_rank.interface import Protocol
from thinwire_coordinator.protocols.low_rank.lobpcg.protocol import PROTOCOL as ITERATION
from thinwire_coordinator.protocols.low_rank.problem import Problem, Solution
from thinwire_coordinator.protocols.rounds import Conversation

# Under --max-bytes the coresets take this part of what is left, and the answer needs the rest.
_CORESET_PART = 0.52
# For the predicted cost: the last coresets' size over the first's.
_TYPICAL_GROWTH = 1.15

# Beyond this flatness, even half of a share's directions would hardly halve the largest one left.
_FLAT = 0.5
# A union that is nearer than this to being good enough needs only a few more directions.
_FAR_OFF = 2


def solve(problem: Problem) -> Conversation[Solution]:
    coresets, precision = Coresets(problem), first_precision(problem)
    for attempt in range(error_budget.MOST_ATTEMPTS):
        before = problem.run.spent
        union, precision, hands_over = yield from _gather(problem, coresets, precision)
        if hands_over:
            return (yield from _iterate_from(problem, union))
        solution, losses = yield from examine(problem, coresets, union, precision.down)
        reached = error_budget.has_reached_eps(problem, solution, losses)
        if reached or error_budget.gives_up(problem, losses, problem.run.spent - before):
            break
        if _hands_over_after_a_miss(problem, union, losses):
            return (yield from _iterate_from(problem, union))
        precision = refined(problem, precision, losses, is_repeat=attempt > 1)
    solution.facts.update(eps_reached=reached, sketch_sizes=[coresets.most_directions])
    return solution


def _gather(
    problem: Problem, coresets: Coresets, precision: Precision
) -> Conversation[tuple[Union, Precision, bool]]:
    """Grow the coresets until their union is worth a broadcast, or (True) iterating is better."""
    overhead = overhead_bytes(problem)
    while True:
        before = problem.run.spent
        union = yield from coresets.fetch(precision, _CORESET_PART * (problem.room - overhead))
        if _hands_over(problem, union, precision):
            return union, precision, True
        if error_budget.is_worth_examining(problem, union) or not can_grow(problem, precision):
            return union, precision, False
        if problem.room - overhead < 2 * (problem.run.spent - before):  # for more, and the answer
            return union, precision, False
        precision = enlarged(problem, precision, union, coresets.on_hand)


def _hands_over(problem: Problem, union: Union, precision: Precision) -> bool:
    """Whether `auto` stops growing coresets, and iterates from their union instead.

    Coresets end once nothing that the sites hold back could matter. Where a share's spectrum is
    flat, as it is with a few hundred people and many variants, that takes nearly all of its rows.
    An iteration looks at the sum of what is held back, which is far smaller than its worst case.
    """
    if not _may_hand_over(problem) or error_budget.is_worth_examining(problem, union):
        return False
    most = np.array([limits.most_directions(int(count)) for count in problem.layout.counts])
    would_reveal = (precision.directions <= most) & (most < MOST_GROWTH * precision.directions)
    is_far_off = union.expected_loss() > _FAR_OFF * error_budget.allowed_for_dropping(
        problem, union
    )
    return bool(np.any(would_reveal & (most < problem.d))) or (
        is_far_off and _is_flat(problem, union)
    )


def _hands_over_after_a_miss(problem: Problem, union: Union, losses: error_budget.Losses) -> bool:
    return (
        _may_hand_over(problem)
        and losses.dropped > error_budget.DROPPED
        and _is_flat(problem, union)
    )


def _iterate_from(problem: Problem, union: Union) -> Conversation[Solution]:
    solution = yield from ITERATION.solve(dataclasses.replace(problem, guess=union.basis))
    solution.facts.update(protocol="lobpcg", reason="coresets would have held most of the rows")
    return solution


def _may_hand_over(problem: Problem) -> bool:
    task, run = problem.task, problem.run
    is_free = problem.is_auto and not (task.certify or task.lossless or run.spec.max_bytes)
    return is_free and not outdated_servers(run, problem.layout, ITERATION.revision)


def _is_flat(problem: Problem, union: Union) -> bool:
    return union.flatness(np.minimum(problem.layout.counts, problem.d)) > _FLAT


def cost(problem: Problem) -> Cost:
    first = first_precision(problem)
    directions = min(_TYPICAL_GROWTH * first.directions, problem.d)
    if problem.task.certify:
        directions = min(problem.k / problem.eps, problem.d)
    sent = np.minimum(problem.layout.counts, directions).mean()
    fraction = (
        error_budget.certified_up(problem.eps) if problem.task.certify else first.up * problem.s
    )
    coresets = costs.wide_vectors(problem, sent, fraction)
    return (
        costs.rounds(problem, 4)
        + coresets
        + costs.means(problem)
        + costs.model(problem, error_budget.DOWN)
    )


PROTOCOL = Protocol(
    solve,
    cost,
    partitions=("rows",),
    fits_a_budget=True,
    certifies=True,
    finds_mean=True,
    default_reason="each site holds whole rows, so a few of its directions suffice",
)
