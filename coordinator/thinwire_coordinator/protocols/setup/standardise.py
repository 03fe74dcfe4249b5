"""The whole matrix's column means and standard deviations."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.numerics import integers
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.v1.matrix_pb2 import Rounding
from thinwire_common.wire import codec
from thinwire_coordinator.protocols import products
from thinwire_coordinator.protocols.rounds import Conversation, Round, Run
from thinwire_coordinator.protocols.setup.layout import Layout

EXACT = pb.MeanRounding()
# A column whose spread is this small beside its values is constant but for rounding.
_CONSTANT = 8 * np.finfo(np.float64).eps
_PILOT_ROWS = 16


@dataclass(frozen=True)
class Means:
    whole: Array
    own: list[Array]  # each share's
    errors: Array  # how coarsely `whole` may be passed on
    sums: Array | None  # exact, for integer data


def combine_means(
    layout: Layout, replies: Sequence[pb.ColumnMoments], rounding: pb.MeanRounding
) -> Means:
    own, errors, sums = [], [], []
    for reply, count, span in zip(
        replies, layout.counts.tolist(), layout.column_spans, strict=True
    ):
        width = span.stop - span.start
        if reply.HasField("sums"):
            sums.append(codec.decode(reply.sums, (1, width))[0])
            own.append((sums[-1] / max(count, 1)).astype(np.float64))
            errors.append(np.zeros(width))
        else:
            own.append(codec.decode_fine(reply.means, width))
            errors.append(codec.fine_errors(reply.means))
    if layout.partition == "columns":
        return Means(np.concatenate(own), own, np.concatenate(errors), None)
    if len(sums) == len(own):
        total = integers.total(sums)
        return Means((total / layout.shape[0]).astype(np.float64), own, errors[0], total)
    if layout.partition == "sum":
        return Means(np.sum(own, axis=0), own, np.max(errors, axis=0), None)
    weights, base = layout.counts / layout.shape[0], own[int(np.argmax(layout.counts))]
    whole = base + weights @ (np.array(own) - base)
    between = np.minimum(rounding.deviations * np.abs(np.array(own) - whole), rounding.error)
    return Means(whole, own, np.sqrt(weights @ np.maximum(errors, between) ** 2), None)


def fetch_means(
    run: Run, layout: Layout, rounding: pb.MeanRounding = EXACT
) -> Conversation[tuple[Means, float]]:
    """The means, and the sum of the shares' energies."""
    replies = yield from run.ask("means", pb.Moments(means=rounding), pb.ColumnMoments)
    return combine_means(layout, replies, rounding), sum(reply.energy for reply in replies)


def centre_globally(run: Run, layout: Layout) -> Conversation[Means]:
    """Make row shards subtract the whole matrix's means, exactly."""
    means, _ = yield from fetch_means(run, layout)
    step = pb.Standardise(mean=codec.encode_fine(means.whole, 0))
    if means.sums is not None:
        step = pb.Standardise(sums=codec.encode(means.sums), count=layout.shape[0])
    yield from run.ask("centre", step, pb.Done)
    return means


def scale_columns(
    run: Run, layout: Layout, centre: bool, sketch_rows: int
) -> Conversation[tuple[Array, bool]]:
    """Divide by the standard deviations. Returns them, 1 for a constant column, and whether they
    are estimates. The shares of a sum must have been placed centred."""
    step = pb.Moments(means=EXACT, with_squares=True)
    replies = yield from run.ask("moments", step, pb.ColumnMoments)
    means, n = combine_means(layout, replies, EXACT), layout.shape[0]
    own = [codec.decode(r.squares, (1, len(m)))[0] for r, m in zip(replies, means.own, strict=True)]
    sizes, estimated = np.abs(means.whole), False
    if layout.partition == "columns":
        squares = np.concatenate(own)
    elif layout.partition == "rows":
        squares = np.sum(own, axis=0) + layout.counts @ (np.array(means.own) - means.whole) ** 2
    else:
        sizes = np.sum(np.abs(means.own) + np.sqrt(np.array(own) / n), axis=0)
        squares, estimated = yield from _squares_of_sum(run, layout, sketch_rows)
    deviations = np.sqrt(squares / max(n - 1, 1))
    constant = deviations <= _CONSTANT * sizes
    scale = np.where(constant, 1.0, deviations)
    sent = np.where(constant & centre, 0.0, scale)
    steps = [pb.Standardise(scale=codec.encode(sent[span])) for span in layout.column_spans]
    if layout.partition == "sum" and not centre:
        for standardise in steps:
            standardise.mean.CopyFrom(codec.encode_fine(np.zeros(len(scale)), 0))
    yield from run.ask_each(Round("scale", steps), pb.Done)
    return scale, estimated


def _squares_of_sum(run: Run, layout: Layout, rows: int) -> Conversation[tuple[Array, bool]]:
    """Variances cannot be added up from shares, so they come from a sketch of the sum."""
    n, servers = layout.shape[0], len(run.servers)
    left = products.row_sketch(layout, rows, run.seed("scale"))
    rounding = Rounding()
    if left is not None:
        pilot = pb.Product(left=products.side(products.row_sketch(layout, _PILOT_ROWS, left.seed)))
        (rough,) = yield from products.multiply(run, layout, "scale pilot", [pilot])
        norms = np.linalg.norm(rough.values, axis=0)
        if np.any(norms > 0):
            norms = np.where(norms > 0, norms, norms[norms > 0].min())
            rounding = products.rounding(0.05 * norms / np.sqrt(min(rows, n) * servers))
    product = pb.Product(left=products.side(left), transpose=True, rounding=rounding)
    (sketched,) = yield from products.multiply(run, layout, "scale sketch", [product])
    return np.square(sketched.values).sum(axis=1), left is not None
