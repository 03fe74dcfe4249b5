"""CX: A ~ C X, where C is columns of A drawn by their rank-k leverage scores.

    ...   a rank-k SVD, by whichever protocol is cheapest; column j's score is ||V e_j||^2
    down  the c indices drawn (columns partition: the columns go up, and down to every server)
    up    R_t, Q_t^T A_t and the energy left outside, where C_t = Q_t R_t

X is the least-squares solution, and the error is measured. Cost beyond the SVD: s c d numbers under
rows, and (s + 1) c n + c d under columns.
"""

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.methods.subsets import coding, least_squares, sampling
from thinwire_common.v1 import selection_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Matrices
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.low_rank import task as low_rank
from thinwire_coordinator.protocols.low_rank.model import keep_model
from thinwire_coordinator.protocols.outcomes import keep
from thinwire_coordinator.protocols.replies import only_matrix
from thinwire_coordinator.protocols.rounds import Conversation, Outcome, Round, Run
from thinwire_coordinator.protocols.selection import ending
from thinwire_coordinator.protocols.setup.layout import Layout, lay_out, require_partition

_COLUMNS_A_RANK = 4
_EPS = 0.01


def conduct(run: Run, task: pb.CxTask) -> Conversation[Outcome]:
    require_partition(run, "cx", "rows", "columns")
    svd_task = LowRankTask(k=task.k, eps=_EPS)
    low_rank.check(svd_task, "rows", run.spec.max_bytes)
    layout = yield from lay_out(run)
    d = layout.shape[1]
    count = task.count or min(_COLUMNS_A_RANK * task.k, d)
    ending.check_count("--count", count, d, "columns")
    svd = yield from low_rank.decompose(run, layout, svd_task)
    model = yield from keep_model(svd, last=False)
    scores = _leverage(model["components"], model["singular_values"])
    columns, _ = sampling.draw(scores, count, run.seed("columns"))
    columns = columns[np.argsort(-scores[columns], kind="stable")]

    problems = yield from _reduce(run, layout, columns)
    solutions = [problem.solve() for problem in problems]
    coefficients = np.concatenate([own for own, _ in solutions], axis=1)
    coefficients[:, columns] = np.eye(count)
    residual, energy = sum(own for _, own in solutions), sum(own.energy for own in problems)
    yield from keep(run, "cx", {"columns": columns})

    facts = {"k": task.k, "leverage": scores[columns].tolist()}
    facts |= ending.error_facts(residual, energy, svd.facts["residual"])
    facts["estimates"] = ["svd_error"] * ("residual" in svd.facts["estimates"])
    arrays = {"coefficients": coefficients, "leverage": scores}
    return ending.column_outcome("cx", layout, columns, arrays, facts)


def _leverage(components: Array, values: Array) -> Array:
    """Past the rank, components are arbitrary and say nothing about the columns."""
    return np.asarray(np.square(components[values > 0]).sum(axis=0))


def _reduce(run: Run, layout: Layout, columns: Array) -> Conversation[list[least_squares.Reduced]]:
    """One problem for each stretch of columns."""
    step = pb.FitColumns(indices=columns.tolist())
    if layout.partition == "columns":
        step = pb.FitColumns(columns=coding.encode_raw((yield from _fetch(run, layout, columns))))
    replies = yield from ending.ask_holders(run, layout, "fit", step, pb.ColumnFit)
    parts = []
    for index, reply in replies.items():
        span = layout.column_spans[index]
        triangle = codec.decode(reply.triangle, (None, len(columns)))
        projection = codec.decode(reply.projection, (span.stop - span.start, len(triangle))).T
        parts.append(least_squares.Reduced(triangle, projection, reply.outside))
    return parts if layout.partition == "columns" else [least_squares.stack(parts)]


def _fetch(run: Run, layout: Layout, columns: Array) -> Conversation[Array]:
    spans = layout.column_spans
    owned = [(span.start <= columns) & (columns < span.stop) for span in spans]
    steps = [
        pb.FetchColumns(indices=(columns[own] - span.start).tolist()) if own.any() else None
        for own, span in zip(owned, spans, strict=True)
    ]
    replies = yield from run.ask_each(Round("columns", steps), Matrices)
    fetched = np.zeros((len(columns), layout.shape[0]))
    for own, reply in zip(filter(np.any, owned), replies, strict=True):
        fetched[own] = only_matrix(reply, (int(own.sum()), layout.shape[0]))
    return fetched
