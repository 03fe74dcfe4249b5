"""Lets tall dense shares stand aside for one large sketch of their rows, to save passes.

This presketch stays at the servers. It is one more source of noise, so it is several times longer
than any sketch that is then drawn from it. A shorter sketch of it serves the first, rough steps.
On the wire and in the names of rounds, a presketch is called a fold.
"""

import dataclasses
import math

from thinwire_common.numerics import sketch
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_coordinator.protocols.low_rank.pilot import pilot
from thinwire_coordinator.protocols.low_rank.problem import Pilot, Problem
from thinwire_coordinator.protocols.rounds import Conversation

# A presketch's own noise is the final variance over this.
_FINENESS = 6
# It is dropped once a step wants a variance within this factor of its own.
_LEAST_FINENESS = 2.5
# Making it costs passes over the share, which only a much shorter matrix earns back.
_LEAST_SHRINKING = 3
_NONZEROS = 2  # each costs a pass; in so long a sketch, heavy rows seldom meet
_MOST_ENTRIES = 1 << 25  # it stays in a server's memory

# The coarse presketch is this many times shorter. It is made only if that still embeds k
# directions well, and serves a step only if its own noise is small beside the step's.
_COARSENING = 5
_LEAST_COARSE_ROWS_A_DIRECTION = 100
_LEAST_COARSE_FINENESS = 4


@dataclasses.dataclass(frozen=True)
class Variances:
    """The noise that each presketch adds to a step; 0 for one that is not in use."""

    fine: float
    coarse: float


def begin(whole: Problem, variance: float) -> Conversation[tuple[Problem, Pilot]]:
    """The problem to iterate on, and its pilot.

    A presketch is in single precision, so it is dropped if the pilot finds that too coarse.
    """
    problem = yield from _presketch(whole, variance)
    seen = yield from pilot(problem.coarse or problem, always=True)
    if problem is whole or seen.single:
        return problem, seen
    yield from drop(whole)
    whole.known.pilot = None
    return whole, (yield from pilot(whole))


def drop_if_too_noisy(problem: Problem, whole: Problem, variance: float) -> Conversation[Problem]:
    if problem is not whole and variance * problem.n < _LEAST_FINENESS:
        yield from drop(whole)
        return whole
    return problem


def cheapest(problem: Problem, variance: float) -> Problem:
    """The coarse presketch, if there is one and its noise is small beside `variance`."""
    coarse = problem.coarse
    return coarse if coarse and variance * coarse.n >= _LEAST_COARSE_FINENESS else problem


def variances(whole: Problem, problem: Problem, stage: Problem) -> Variances:
    """Of a step on `stage`, which is `problem` or its coarse presketch."""
    return Variances(0 if problem is whole else 1 / problem.n, stage.is_coarse / stage.n)


def _presketch(problem: Problem, variance: float) -> Conversation[Problem]:
    """The problem on the presketches, or `problem` itself if they would not pay."""
    layout, rows = problem.layout, math.ceil(_FINENESS / variance)
    seen = problem.known.pilot
    pays = (
        layout.partition != "rows"
        and not any(site.is_sparse for site in layout.sites)
        and _LEAST_SHRINKING * rows <= problem.n
        and rows * problem.d <= _MOST_ENTRIES
    )
    if not pays or problem.lossless or problem.task.sketch_size or (seen and not seen.single):
        return problem
    step = pb.Fold(sketch=sketch.sparse_sign(rows, problem.run.seed("fold"), _NONZEROS))
    sketched, coarse_rows = _with_rows(problem, rows), rows // _COARSENING
    if coarse_rows >= _LEAST_COARSE_ROWS_A_DIRECTION * problem.k:
        step.coarse.CopyFrom(sketch.sparse_sign(coarse_rows, problem.run.seed("coarse fold"), 1))
        coarse = dataclasses.replace(_with_rows(problem, coarse_rows), is_coarse=True)
        sketched = dataclasses.replace(sketched, coarse=coarse)
    yield from problem.run.tell("fold", step)
    return sketched


def _with_rows(problem: Problem, rows: int) -> Problem:
    spans = [slice(0, rows)] * problem.s
    layout = dataclasses.replace(problem.layout, shape=(rows, problem.d), row_spans=spans)
    return dataclasses.replace(problem, layout=layout, is_presketch=True)


def drop(problem: Problem) -> Conversation[None]:
    yield from problem.run.tell("unfold", pb.Fold())
