"""Gets statistics from servers that were released before sums were declared."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import CorruptError, PeerError
from thinwire_common.methods.label_table import LabelTable
from thinwire_common.methods.subsets import coding
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.v1.preparation_pb2 import ListText, TextList
from thinwire_common.v1.selection_pb2 import MoveCentres, RowGroups
from thinwire_common.wire import codec
from thinwire_coordinator.protocols import sums
from thinwire_coordinator.protocols.rounds import Conversation, Run
from thinwire_data.sums import released

# For each site, its term of each output.
Terms = Conversation[list[list[Array]]]


def ask(
    run: Run,
    name: str,
    given: dict[str, Any],
    label: str,
    axes: Sequence[int | None],
    precisions: Sequence[sums.Precision],
) -> Conversation[list[sums.Total]]:
    if name in _IN_OPEN_RUNS and not run.is_masked:
        terms = yield from _IN_OPEN_RUNS[name](run, name, label, **given)
        return sums.added([list(map(codec.encode, own)) for own in terms], axes)
    if name not in released.STEPS:
        raise PeerError(f"a server does not know the statistic {name}; upgrade thinwire there")
    about: Any = given.get("about")
    steps = [released.to_step(name, given)] * len(run.servers)
    # They take squares about their own means, or if rows are stacked, about what they subtract.
    moves = about is not None and name == "column_squares" and run.partition == "rows"
    if moves:
        yield from run.tell("centre", pb.Standardise(mean=codec.encode_fine(about, 0)))
    found = yield from sums.ask(run, label, steps, axes, precisions)
    if moves:
        yield from run.tell("uncentre", pb.Standardise(mean=codec.encode_fine(0 * about, 0)))
    if about is not None and name == "column_sums":
        return [dataclasses.replace(found[0], values=found[0].values - run.rows * about)]
    return found


def _from_moments(run: Run, name: str, label: str, about: Array | None = None, **_: Any) -> Terms:
    if name == "energy":
        replies = yield from run.ask(label, pb.Moments(), pb.ColumnMoments)
        return [[np.array([reply.energy])] for reply in replies]
    step = pb.Moments(means=pb.MeanRounding(), with_squares=name != "column_sums")
    replies, terms = (yield from run.ask(label, step, pb.ColumnMoments)), []
    for reply, rows, span in zip(replies, run.row_spans, run.column_spans, strict=True):
        count, shape = rows.stop - rows.start, (1, span.stop - span.start)
        exact = codec.decode(reply.sums, shape) if reply.HasField("sums") else None
        means = codec.decode_fine(reply.means, shape[1]) if exact is None else exact / (count or 1)
        means = means.astype(np.float64) - (0 if about is None else about[span])
        if name == "column_sums":
            terms.append([count * means if exact is None or about is not None else exact])
        elif name == "column_squares":
            terms.append([codec.decode(reply.squares, shape) + count * means**2])
        else:
            terms.append([np.abs(means) + np.sqrt(codec.decode(reply.squares, shape) / run.rows)])
    return terms


def _from_lists(run: Run, _: str, label: str, column: str, cells: int, digits: int) -> Terms:
    replies = yield from run.ask(label, ListText(one_hot=[column]), TextList)
    found = (
        [x for own in reply.categories for x in codec.decode_labels(own.values)]
        for reply in replies
    )
    return [[LabelTable(cells, digits).of(dict.fromkeys(own, 1))] for own in found]


def _from_means(run: Run, _: str, label: str, request: Any) -> Terms:
    step = MoveCentres(move=request.move, lift=request.lift)
    k, width = request.move.columns, run.columns if request.lift else request.move.rows
    units = codec.decode(request.unit_exponents) if request.HasField("unit_exponents") else 0
    terms = []
    for reply in (yield from run.ask(label, step, RowGroups)):
        if len(counts := np.array(reply.counts[:], np.int64)) != k:
            raise CorruptError("a server sent counts for the wrong number of clusters")
        total = counts[:, None] * coding.decode_centres(reply.means, k, width)
        terms.append([np.array([counts, counts]), np.array([reply.cost]), total / 2.0**units])
    return terms


# In an open run they had other steps for these.
_IN_OPEN_RUNS: dict[str, Callable[..., Terms]] = {
    "column_sums": _from_moments,
    "column_squares": _from_moments,
    "share_sizes": _from_moments,
    "energy": _from_moments,
    "category_counts": _from_lists,
    "cluster_sums": _from_means,
}
