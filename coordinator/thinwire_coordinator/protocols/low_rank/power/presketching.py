"""Lets tall dense shares stand aside for one large sketch of their rows, to save passes.

The sketch stays at the servers. It is one more source of noise, so it is several times longer than
any sketch that is then drawn from it. A shorter sketch of it serves the first, rough steps.
"""

import dataclasses
import math

from thinwire_common.numerics import sketch
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_coordinator.protocols.low_rank.problem import Problem
from thinwire_coordinator.protocols.rounds import Conversation

_ROWS_PER_LEVEL = 6
_LEAST_SHRINKING = 3
_NONZEROS = 2  # each costs a pass; in so long a sketch, heavy rows seldom meet
_MOST_ENTRIES = 1 << 25
_COARSENING = 5
_LEAST_COARSE_FINENESS = 4
_LEAST_COARSE_ROWS_A_DIRECTION = 100


def fold(problem: Problem, level: float) -> Conversation[Problem]:
    """The problem on the folded shares, or `problem` itself if folding would not pay."""
    layout, rows = problem.layout, math.ceil(_ROWS_PER_LEVEL / level)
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
    folded, coarse_rows = _with_rows(problem, rows), rows // _COARSENING
    if coarse_rows >= _LEAST_COARSE_ROWS_A_DIRECTION * problem.k:
        step.coarse.CopyFrom(sketch.sparse_sign(coarse_rows, problem.run.seed("coarse fold"), 1))
        coarse = dataclasses.replace(_with_rows(problem, coarse_rows), is_coarse=True)
        folded = dataclasses.replace(folded, coarse=coarse)
    yield from problem.run.ask("fold", step, pb.Done)
    return folded


def cheapest(problem: Problem, level: float) -> Problem:
    """The coarse fold, if there is one and its noise is small beside `level`."""
    coarse = problem.coarse
    return coarse if coarse and level * coarse.n >= _LEAST_COARSE_FINENESS else problem


def _with_rows(problem: Problem, rows: int) -> Problem:
    spans = [slice(0, rows)] * problem.s
    layout = dataclasses.replace(problem.layout, shape=(rows, problem.d), row_spans=spans)
    return dataclasses.replace(problem, layout=layout)


def unfold(problem: Problem) -> Conversation[None]:
    yield from problem.run.ask("unfold", pb.Fold(), pb.Done)
