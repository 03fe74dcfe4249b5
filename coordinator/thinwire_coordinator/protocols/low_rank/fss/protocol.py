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

import numpy as np

from thinwire_coordinator.protocols.low_rank import costs
from thinwire_coordinator.protocols.low_rank.costs import Cost
from thinwire_coordinator.protocols.low_rank.fss import error_budget, handover, stopping
from thinwire_coordinator.protocols.low_rank.fss.coresets import Coresets
from thinwire_coordinator.protocols.low_rank.fss.examination import examine, overhead_bytes
from thinwire_coordinator.protocols.low_rank.fss.precision import (
    Precision,
    can_grow,
    enlarged,
    first_precision,
    refined,
)
from thinwire_coordinator.protocols.low_rank.fss.union import Union
from thinwire_coordinator.protocols.low_rank.interface import Protocol
from thinwire_coordinator.protocols.low_rank.problem import (
    Problem,
    Solution,
)
from thinwire_coordinator.protocols.rounds import Conversation

# Under --max-bytes the coresets take this part of what is left, and the answer needs the rest.
_CORESET_PART = 0.52
# For the predicted cost: the last coresets' size over the first's.
_TYPICAL_GROWTH = 1.15


def solve(problem: Problem) -> Conversation[Solution]:
    coresets, precision = Coresets(problem), first_precision(problem)
    for attempt in range(stopping.MOST_ATTEMPTS):
        before = problem.run.spent
        union, precision, hands_over = yield from _gather(problem, coresets, precision)
        if hands_over:
            return (yield from handover.iterate_from(problem, union))
        solution, losses = yield from examine(problem, coresets, union, precision.down)
        reached = stopping.has_reached_eps(problem, solution, losses)
        if reached or stopping.gives_up(problem, losses, problem.run.spent - before):
            break
        if handover.is_due_after_a_miss(problem, union, losses):
            return (yield from handover.iterate_from(problem, union))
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
        if handover.is_due(problem, union, precision):
            return union, precision, True
        if stopping.is_worth_examining(problem, union) or not can_grow(problem, precision):
            return union, precision, False
        if problem.room - overhead < 2 * (problem.run.spent - before):  # for more, and the answer
            return union, precision, False
        precision = enlarged(problem, precision, union, coresets.on_hand)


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
