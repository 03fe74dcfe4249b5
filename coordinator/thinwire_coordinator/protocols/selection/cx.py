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
from thinwire_common.mentions import opt
from thinwire_common.methods.subsets import coding, least_squares, sampling
from thinwire_common.v1 import selection_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Matrices
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.layout import Layout
from thinwire_coordinator.protocols.low_rank import task as low_rank
from thinwire_coordinator.protocols.rounds import Conversation, Outcome, Run, only_matrix
from thinwire_coordinator.protocols.selection import ending, leverage
from thinwire_coordinator.protocols.setup.layout import lay_out, require_partition

_COLUMNS_A_RANK = 4
# The sites' rounding may add this part to the residual. Under `rows` most of it misses the columns'
# span and adds nothing, so each of a few sites may spend as much.
_NOISE, _MOST_SITES = 4e-3, 4
# The fit is done again if its residual allows this many times less noise than was expected.
_SURPRISE = 2.5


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
    ending.check_count(opt.count, count, d, "columns")
    ending.check_count(
        opt.k, task.k, min(layout.shape), "rows" if layout.shape[0] < d else "columns"
    )
    rows = yield from _few_rows(run, layout, task.k, count)
    if rows is None:
        found = yield from leverage.find(run, layout, task.k)
    else:
        found = leverage.of_matrix(rows, task.k)
    scores = found.scores
    columns, _ = sampling.draw(scores, count, run.seed("columns"))
    columns = columns[np.argsort(-scores[columns], kind="stable")]

    if rows is None:
        fit = yield from _fit(run, layout, columns, found.tail)
    else:
        problem = least_squares.Reduced(rows[:, columns], rows, 0.0)
        fit = _Fit(*problem.solve(), problem.energy, 0.0)
    coefficients = fit.coefficients
    coefficients[:, columns] = np.eye(count)
    yield from run.keep("cx", {"columns": columns})

    facts = {"k": task.k, "leverage": scores[columns].tolist()}
    facts |= ending.error_facts(fit.residual, fit.energy)
    facts["svd_error"] = math.sqrt(found.tail)
    facts["estimates"] = ["svd_error"] * found.is_estimate
    facts["estimates"] += ["residual", "error", "relative_error"] * (fit.noise > 0)
    if layout.partition == "rows":  # a site with no more rows than columns chosen gives them away
        facts["revealed_rows"] = int(layout.counts[layout.counts <= count].sum())
    arrays = {"coefficients": coefficients, "leverage": scores}
    return ending.column_outcome("cx", layout, columns, arrays, facts)


def _few_rows(run: Run, layout: Layout, k: int, count: int) -> Conversation[Array | None]:
    """The matrix, if the fit would give away every site's rows and an SVD first would be dear."""
    are_few = layout.partition == "rows" and layout.counts.max() <= count
    if not (are_few and leverage.is_dear(run, layout, k)):
        return None
    if not leverage.may_take_short_cuts(run, layout):
        return None
    steps, d = dict.fromkeys(layout.holders, pb.FetchRows()), layout.shape[1]
    replies = yield from run.ask_some("rows", steps, Matrices)
    parts = [only_matrix(reply, (layout.sites[index].rows, d)) for index, reply in replies.items()]
    return np.concatenate(parts).astype(np.float64)


def _fit(run: Run, layout: Layout, columns: Array, tail: float) -> Conversation[_Fit]:
    """The SVD's residual stands in for the fit's own, until that is known."""
    fetched = (yield from _fetch(run, layout, columns)) if layout.partition == "columns" else None
    part = _NOISE * (min(len(layout.holders), _MOST_SITES) if fetched is None else 1)
    if len(columns) < layout.shape[0]:  # else nothing is left over, for noise to hide in
        fit = yield from _fit_once(run, layout, columns, fetched, part * tail)
        if fit.noise <= _SURPRISE * part * fit.residual:
            return fit
        if (least := fit.residual - 2 * fit.noise) > 0:
            return (yield from _fit_once(run, layout, columns, fetched, part * least))
    return (yield from _fit_once(run, layout, columns, fetched, 0.0))


def _fit_once(
    run: Run, layout: Layout, columns: Array, fetched: Array | None, noise: float
) -> Conversation[_Fit]:
    step = pb.FitColumns(allowed_noise=noise / len(layout.holders))
    if fetched is None:
        step.indices.extend(columns.tolist())
    else:
        step.columns.CopyFrom(coding.encode_raw(fetched))
    replies = yield from run.ask_some("fit", dict.fromkeys(layout.holders, step), pb.ColumnFit)
    problems = []
    for index, reply in replies.items():
        width = layout.widths[index]
        if reply.HasField("products"):
            products = codec.decode(reply.products, (len(columns), width)).astype(np.float64)
            gram = products[:, columns] if fetched is None else fetched @ fetched.T
            problems.append(least_squares.from_products(gram, products, reply.outside))
        else:
            problems.append(ending.reduced(reply, len(columns), width))
    noise, inside = sum(reply.noise for reply in replies.values()), 1.0
    if layout.partition == "rows":
        height = sum(len(problem.triangle) for problem in problems)
        problems, inside = [least_squares.stack(problems)], min(len(columns) / height, 1.0)
    solutions = [problem.solve() for problem in problems]
    # Noise inside the columns' span spoils X unseen, and the rest only looks like a misfit.
    residual = max(sum(own for _, own in solutions) + (2 * inside - 1) * noise, 0.0)
    coefficients = np.concatenate([own for own, _ in solutions], axis=1)
    return _Fit(coefficients, residual, sum(problem.energy for problem in problems), noise)


def _fetch(run: Run, layout: Layout, columns: Array) -> Conversation[Array]:
    spans, n = layout.column_spans, layout.shape[0]
    owned = [(span.start <= columns) & (columns < span.stop) for span in spans]
    steps = {
        index: pb.FetchColumns(indices=(columns[own] - spans[index].start).tolist())
        for index, own in enumerate(owned)
        if own.any()
    }
    fetched = np.zeros((len(columns), n))
    for index, reply in (yield from run.ask_some("columns", steps, Matrices)).items():
        fetched[owned[index]] = only_matrix(reply, (len(steps[index].indices), n))
    return fetched
