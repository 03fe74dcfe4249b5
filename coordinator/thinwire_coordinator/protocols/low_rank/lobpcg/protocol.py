"""A block conjugate gradient eigensolver (LOBPCG, Knyazev 2001) on rounded messages. Any partition.

    down  W        new directions, at about two bits an entry
    up    the coordinates of their images in the search space, which extend the Ritz problem
    down  C        the Ritz vectors' coefficients
    up    what each site has not yet sent of their residuals, at about three bits an entry

The block has the k wanted vectors and some guard vectors. The residuals become the next W, less
those that have converged. Under `rows` the operator is A^T A. Otherwise it is A, and a left and a
right basis grow in turn. Only sums over the sites are used, except by an open run's start. Where
steps can share a round, the four messages make one: see `pipelining`.

Guarantee: residuals bound each component's angle, unless a larger eigenvalue has been missed,
which random guard vectors make unlikely. Cost: about 6 s d bits for each vector and iteration, with
n + d for d unless the partition is `rows`. Every iteration gains a constant factor.

Departures: the basis is longer than three blocks, and restarts are thick (Stathopoulos and Saad's
GD+k). A run is a sequence of searches, each of which hands its Ritz vectors to the next:

    a search that is     is followed by one that
    too slow             starts from the Gram matrix's eigenvectors
    too coarse           works in double precision, where it worked in single
    too steep            is deflated of the large values, in which the small ones drown
"""

import math
from dataclasses import replace

from thinwire_common import limits
from thinwire_common.errors import LimitError
from thinwire_common.wire import handshake
from thinwire_coordinator.protocols.batches import together
from thinwire_coordinator.protocols.low_rank.interface import EVERY_PARTITION, Protocol
from thinwire_coordinator.protocols.low_rank.lobpcg import (
    carrying,
    centring,
    finish,
    gram,
    precision,
    start,
)
from thinwire_coordinator.protocols.low_rank.lobpcg.cost import cost
from thinwire_coordinator.protocols.low_rank.lobpcg.deflation import Locked
from thinwire_coordinator.protocols.low_rank.lobpcg.iteration import Iteration
from thinwire_coordinator.protocols.low_rank.lobpcg.outcome import Ending, Outcome
from thinwire_coordinator.protocols.low_rank.lobpcg.search import Search
from thinwire_coordinator.protocols.low_rank.lobpcg.start import Start
from thinwire_coordinator.protocols.low_rank.lobpcg.stopping import Goal
from thinwire_coordinator.protocols.low_rank.problem import Problem, Solution
from thinwire_coordinator.protocols.rounds import Conversation


def solve(problem: Problem) -> Conversation[Solution]:
    angle = (math.radians(problem.task.angle) or math.inf) if problem.eps else 0.0
    centre, first = yield from _centre_and_start(problem, angle)
    locked, single = Locked.nothing(problem), precision.suits_single(problem, centre, first)
    while True:
        if not single:
            centre = yield from centring.exactly(problem, centre)
        goal = _goal(problem, angle, first, centre, locked)
        search = Search(problem, first, locked, single, centre.shares_norm)
        outcome = yield from Iteration(search, goal, first).run()
        if outcome.ending is Ending.SLOW:
            first = yield from gram.start(outcome, first, centre.energy)
        elif outcome.ending is Ending.OUT_OF_BYTES:
            outcome = _as_it_stands(outcome, first)
            break
        elif single:
            outcome = yield from precision.confirmed(outcome, centre)
            if outcome.is_sound:
                break
            single, first = False, carrying.for_double_precision(outcome, first)
        elif outcome.goal.count < goal.count:
            wanted = outcome.ritz.coefficients[search.right][: outcome.goal.count]
            locked = locked.with_more(wanted, search.right.spanned, outcome.verdict.likely)
            first = carrying.beyond_wanted(outcome)
        else:
            break
    return (yield from finish.finish(locked, outcome, centre, single))


def _centre_and_start(
    problem: Problem, angle: float
) -> Conversation[tuple[centring.Centring, Start]]:
    centring_, starting = centring.begin(problem), start.begin(problem, angle)
    if not centring.needs_common_mean(problem):
        return (yield from together(problem.run, centring_, starting))
    centre, first = (yield from centring_), (yield from starting)
    # The start has taken the error of a rough mean for a part of the data.
    tail = max(first.scales.tail - problem.d * centre.error, 0.0)
    return centre, replace(first, scales=replace(first.scales, tail=tail))


def _goal(
    problem: Problem, angle: float, first: Start, centre: centring.Centring, locked: Locked
) -> Goal:
    is_known = problem.layout.partition != "sum" and not len(locked.vectors)
    count, energy = problem.k - len(locked.vectors), centre.energy * is_known
    return Goal(count, angle, problem.eps, first.scales.tail, energy, locked.left_behind)


def _as_it_stands(outcome: Outcome, first: Start) -> Outcome:
    if not (len(first.vectors) or outcome.steps or len(outcome.search.locked)):
        raise LimitError(limits.BUDGET_TOO_SMALL)  # the vectors are still random
    return precision.with_worst_arithmetic(outcome)


PROTOCOL = Protocol(
    solve,
    cost,
    is_accurate=True,
    fits_a_budget=True,
    holds_angles=True,
    finds_mean=True,
    needs_matched_rows=True,
    masked_partitions=EVERY_PARTITION,
    revision=handshake.BLOCK_ITERATION,
    reveals_too_much=lambda problem: problem.k > problem.most_vectors,
)
