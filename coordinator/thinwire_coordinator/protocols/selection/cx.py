"""CX: A ~ C X, where C is columns of A drawn by their rank-k leverage scores.

    ...   column j's score ||V e_j||^2, from a rank-k SVD: see `leverage`
    down  the c indices drawn (columns partition: the columns go up, and down to every server)
    up    R_t, Q_t^T A_t and the energy left outside, where C_t = Q_t R_t

X is the least-squares solution, and the error is measured. Cost beyond the SVD: s c d numbers under
rows, and (s + 1) c n + c d under columns. On wide data those numbers are nearly as many as the
data's own, so a site then rounds them as far as the residual allows.
"""

import math
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.methods.subsets import coding, least_squares, sampling
from thinwire_common.v1 import selection_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Matrices
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.low_rank import task as low_rank
from thinwire_coordinator.protocols.outcomes import keep
from thinwire_coordinator.protocols.replies import only_matrix
from thinwire_coordinator.protocols.rounds import Conversation, Outcome, Round, Run
from thinwire_coordinator.protocols.selection import ending, leverage
from thinwire_coordinator.protocols.setup.layout import Layout, lay_out, require_partition

_COLUMNS_A_RANK = 4
# The sites' rounding may add this part of the residual, and is redone past the second.
_NOISE, _MOST_NOISE = 4e-3, 1e-2


@dataclass(frozen=True)
class _Fit:
    coefficients: Array
    residual: float
    energy: float
    noise: float  # of the sites' rounding


def conduct(run: Run, task: pb.CxTask) -> Conversation[Outcome]:
    require_partition(run, "cx", "rows", "columns")
    low_rank.check(LowRankTask(k=task.k, eps=leverage.EPS), "rows", run.spec.max_bytes)
    layout = yield from lay_out(run)
    d = layout.shape[1]
    count = task.count or min(_COLUMNS_A_RANK * task.k, d)
    ending.check_count("--count", count, d, "columns")
    ending.check_count("k", task.k, min(layout.shape), "rows" if layout.shape[0] < d else "columns")
    found = yield from leverage.find(run, layout, task.k)
    scores = found.scores
    columns, _ = sampling.draw(scores, count, run.seed("columns"))
    columns = columns[np.argsort(-scores[columns], kind="stable")]

    fit = yield from _fit(run, layout, columns, found.tail)
    coefficients = fit.coefficients
    coefficients[:, columns] = np.eye(count)
    yield from keep(run, "cx", {"columns": columns})

    facts = {"k": task.k, "leverage": scores[columns].tolist()}
    facts |= ending.error_facts(fit.residual, fit.energy)
    facts["svd_error"] = math.sqrt(found.tail)
    facts["estimates"] = ["svd_error"] * found.is_estimate
    facts["estimates"] += ["residual", "error", "relative_error"] * (fit.noise > 0)
    if layout.partition == "rows":  # a site with no more rows than columns chosen gives them away
        facts["revealed_rows"] = int(layout.counts[layout.counts <= count].sum())
    arrays = {"coefficients": coefficients, "leverage": scores}
    return ending.column_outcome("cx", layout, columns, arrays, facts)


def _fit(run: Run, layout: Layout, columns: Array, tail: float) -> Conversation[_Fit]:
    """The SVD's residual stands in for the fit's own, until that is known."""
    fetched = (yield from _fetch(run, layout, columns)) if layout.partition == "columns" else None
    if len(columns) < layout.shape[0]:  # else nothing is left over, for noise to hide in
        fit = yield from _fit_once(run, layout, columns, fetched, _NOISE * tail)
        if fit.noise <= _MOST_NOISE * fit.residual:
            return fit
        # What noise leaves in the residual is less than the noise itself.
        if (least := fit.residual - 2 * fit.noise) > 0:
            return (yield from _fit_once(run, layout, columns, fetched, _NOISE * least))
    return (yield from _fit_once(run, layout, columns, fetched, 0.0))


def _fit_once(
    run: Run, layout: Layout, columns: Array, fetched: Array | None, noise: float
) -> Conversation[_Fit]:
    step = pb.FitColumns(allowed_noise=noise / len(ending.holders(layout)))
    if fetched is None:
        step.indices.extend(columns.tolist())
    else:
        step.columns.CopyFrom(coding.encode_raw(fetched))
    replies = yield from ending.ask_holders(run, layout, "fit", step, pb.ColumnFit)
    problems = []
    for index, reply in replies.items():
        width = layout.column_spans[index].stop - layout.column_spans[index].start
        if reply.HasField("products"):
            products = codec.decode(reply.products, (len(columns), width)).astype(np.float64)
            gram = products[:, columns] if fetched is None else fetched @ fetched.T
            problems.append(least_squares.from_products(gram, products, reply.outside))
        else:
            problems.append(ending.reduced(reply, len(columns), width))
    if layout.partition == "rows":
        problems = [least_squares.stack(problems)]
    solutions = [problem.solve() for problem in problems]
    return _Fit(
        np.concatenate([own for own, _ in solutions], axis=1),
        sum(own for _, own in solutions),
        sum(problem.energy for problem in problems),
        sum(reply.noise for reply in replies.values()),
    )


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
