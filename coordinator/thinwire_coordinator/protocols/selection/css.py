"""l_p column subset selection in one round (Jiang, Li, Li, Mahankali and Woodruff, 2021).

    up    a coreset: raw columns drawn by the Lewis weights of their p-stable sketches, and weights
    down  the k indices chosen from the coresets' union

Under a rows partition the vectors are rows. Cost: s d (2k + 32) numbers, for vectors of length d.
The paper proves an error within O~(k^(1/p - 1/2)) of the best subset's when O~(k) columns may be
returned; this returns exactly k, as its experiments do. Sketches do not travel: the coordinator
has the raw vectors, and makes its own. `evaluate` adds s k d numbers.
"""

from typing import Any

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import CorruptError
from thinwire_common.mentions import opt
from thinwire_common.methods.subsets import choice, coding, coresets
from thinwire_common.v1 import selection_pb2 as pb
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.layout import Layout
from thinwire_coordinator.protocols.rounds import Conversation, Outcome, Run
from thinwire_coordinator.protocols.selection import ending
from thinwire_coordinator.protocols.setup.layout import lay_out, require_partition


def conduct(run: Run, task: pb.CssTask) -> Conversation[Outcome]:
    require_partition(run, "css", "columns", "rows")
    size = coreset_size(task)
    layout = yield from lay_out(run, column_labels=False)
    axis, of_columns = layout.partition, layout.partition == "columns"
    ending.check_count(opt.k, task.k, layout.shape[of_columns], axis)
    step = pb.DrawVectors(of_columns=of_columns, size=size, p=task.p, seed=run.seed("coreset"))
    holders = layout.holders
    replies = yield from run.ask_some("coresets", dict.fromkeys(holders, step), pb.DrawnVectors)
    parts = {index: _coreset(run, layout, index, size, reply) for index, reply in replies.items()}
    union = coresets.union(list(parts.values()))
    chosen = choose(union, task, run.spec.seed)
    indices, vectors = union.indices[chosen], union.vectors[chosen]
    sums = None
    if task.evaluate:
        fit = pb.RegressVectors(of_columns=of_columns, basis=coding.encode_raw(vectors), p=task.p)
        costs = yield from run.ask_some("evaluate", dict.fromkeys(holders, fit), pb.RegressionCost)
        sums = np.sum([(cost.residual, cost.total) for cost in costs.values()], axis=0)
    yield from run.keep("css", {axis: indices})

    labels = _labels(replies)
    picked = labels and [labels[position] for position in chosen]
    found = outcome(task, axis, indices, vectors, picked, layout.columns, sums)
    sources = [run.servers[index] for index, part in parts.items() for _ in part.indices]
    found.facts.update(layout.facts(), sites=[sources[position] for position in chosen])
    if of_columns and len({layout.sites[index].rows_fingerprint for index in replies}) > 1:
        del found.arrays["vectors"]  # matching put the rows in an order that no site has
    return found


def coreset_size(task: pb.CssTask) -> int:
    """Checks the task."""
    return choice.coreset_size(task.k, task.p, task.method or "greedy", task.coreset_size)


def choose(coreset: coresets.Coreset, task: pb.CssTask, seed: int) -> Array:
    return choice.choose(coreset, task.k, task.p, task.method or "greedy", seed)


def outcome(
    task: pb.CssTask,
    axis: str,
    indices: Array,
    vectors: Array,
    labels: list[str] | None,
    column_names: list[str] | None,
    sums: Array | None,
) -> Outcome:
    """The model and report of the distributed and the streaming form alike.

    `sums` are of the p-th powers of the residual's entries and of the matrix's, if measured.
    """
    facts: dict[str, Any] = {
        "k": task.k,
        "p": task.p,
        "method": task.method or "greedy",
        "coreset_size": coreset_size(task),
        axis: indices.tolist(),
        "labels": labels,
        "error": None,
        "relative_error": None,
    }
    if sums is not None:
        error, norm = (float(total) ** (1 / task.p) for total in sums)
        facts |= {"error": error, "relative_error": error / norm if norm else 0.0}
    texts = {f"{axis[:-1]}_labels": labels, "column_names": column_names}
    known = {name: text for name, text in texts.items() if text}
    return Outcome("css", {axis: indices, "vectors": vectors}, known, facts)


def _coreset(
    run: Run, layout: Layout, index: int, size: int, reply: pb.DrawnVectors
) -> coresets.Coreset:
    of_columns = layout.partition == "columns"
    span = (layout.column_spans if of_columns else layout.row_spans)[index]
    count, length = min(size, span.stop - span.start), layout.shape[not of_columns]
    indices = codec.decode(reply.indices, (1, count))[0]
    weights = codec.decode(reply.weights, (1, count))[0].astype(np.float64)
    is_rising = np.all(np.diff(indices, prepend=span.start - 1, append=span.stop) > 0)
    if indices.dtype != np.int64 or not is_rising or np.any(weights < 1):
        raise CorruptError(f"server {run.servers[index]} sent an impossible coreset")
    vectors = codec.decode(reply.vectors, (count, length)).astype(np.float64)
    return coresets.Coreset(indices, weights, vectors)


def _labels(replies: dict[int, pb.DrawnVectors]) -> list[str] | None:
    """A site without labels gives empty ones, if another has any."""
    if not any(reply.HasField("labels") for reply in replies.values()):
        return None
    joined = []
    for reply in replies.values():
        count = reply.indices.columns
        own = codec.decode_labels(reply.labels) if reply.HasField("labels") else [""] * count
        if len(own) != count:
            raise CorruptError("a coreset came with the wrong number of labels")
        joined += own
    return joined
