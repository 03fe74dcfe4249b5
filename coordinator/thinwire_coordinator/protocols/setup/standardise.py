"""The whole matrix's column means and standard deviations."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.numerics import integers
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.masked import moments
from thinwire_coordinator.protocols.rounds import Conversation, Round, Run
from thinwire_coordinator.protocols.setup import deviations_of_sum
from thinwire_coordinator.protocols.setup.layout import Layout

EXACT = pb.MeanRounding()
# A column whose spread is this small beside its values is constant but for rounding.
_CONSTANT = 8 * np.finfo(np.float64).eps
# A mean is a double, and so is off by up to about this part of itself.
MEAN_ERROR = float(np.finfo(np.float64).eps)


@dataclass(frozen=True)
class Means:
    whole: Array
    own: list[Array]  # each share's
    errors: Array  # how coarsely `whole` may be passed on
    sums: Array | None  # exact, for integer data


@dataclass(frozen=True)
class Scaling:
    """Errors are those of the standard deviations, relative to themselves."""

    weights: Array  # what the servers multiply each column by
    arithmetic: Array  # each column's error
    estimate: float = 0.0  # what all have besides, if they are estimates
    draws: Array | None = None  # of how the estimates' errors go together, of unit variance
    has_lost_columns: bool = False  # constant beside shares that cancel, and perhaps not in truth


@dataclass(frozen=True)
class _Columns:
    means: Array
    sizes: Array  # of their values, before any shares cancel
    squares: Array | None  # about the means; the shares of a sum cannot give them
    between: Array | float = 0.0  # how far the means of stacked shares are apart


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
    yield from run.tell("centre", step)
    return means


def subtract(run: Run, means: Array, error: float, slot: int = 0) -> Conversation[Array]:
    """Make row shards subtract these means, and return them as they were rounded."""
    fine = codec.encode_fine(means, error)
    yield from run.tell("centre", pb.Standardise(mean=fine, mean_slot=slot))
    return codec.decode_fine(fine)


def undo(run: Run, layout: Layout) -> Conversation[None]:
    """Leave the shares neither centred nor scaled."""
    widths = [span.stop - span.start for span in layout.column_spans]
    steps = [
        pb.Standardise(
            mean=codec.encode_fine(np.zeros(width), 0), scale=codec.encode(np.ones(width, np.int64))
        )
        for width in widths
    ]
    yield from run.ask_each(Round("uncentre", steps), pb.Done)


def weigh(run: Run, layout: Layout, weights: Array) -> Conversation[None]:
    """Scale the shares again, after `undo`."""
    scale = np.divide(1, weights, out=np.zeros(len(weights)), where=weights > 0)
    steps = [pb.Standardise(scale=codec.encode(scale[span])) for span in layout.column_spans]
    yield from run.ask_each(Round("scale", steps, can_wait=True), pb.Done)


def restart(run: Run, layout: Layout, origin: Array) -> Conversation[None]:
    """Leave the shares as they were placed, but with `origin` taken from every row."""
    steps = [
        pb.Standardise(restart_from=codec.encode_fine(origin[span], 0))
        for span in layout.column_spans
    ]
    yield from run.ask_each(Round("restart", steps, can_wait=True), pb.Done)


def scale_columns(
    run: Run, layout: Layout, centre: bool, error: float, masked_means: Array | None = None
) -> Conversation[tuple[Array, Scaling]]:
    """Divide by the standard deviations, and return them: 1 for a constant column. Under `sum` they
    are estimates, to about this relative `error`, and the shares must be placed centred.

    A masked run gives the exact means, and stacked shares must have subtracted them.
    """
    n, estimate, draws = layout.shape[0], 0.0, None
    known = yield from (
        _columns(run, layout)
        if masked_means is None
        else _masked_columns(run, layout, masked_means)
    )
    squares, sizes = known.squares, known.sizes
    if squares is None:
        plan = deviations_of_sum.plan(layout, error)
        squares, draws = yield from deviations_of_sum.squares(run, layout, plan)
        estimate = plan.error * bool(squares.any())
    deviations = np.sqrt(squares / max(n - 1, 1))
    constant = deviations <= _CONSTANT * sizes
    scale = np.where(constant, 1.0, deviations)
    sent = np.where(constant & centre, 0.0, scale)
    steps = [pb.Standardise(scale=codec.encode(sent[span])) for span in layout.column_spans]
    if not centre and (layout.partition == "sum" or (layout.partition == "rows" and run.is_masked)):
        for standardise in steps:
            standardise.mean.CopyFrom(codec.encode_fine(np.zeros(len(scale)), 0))
    yield from run.ask_each(Round("scale", steps, can_wait=True), pb.Done)
    # The last digit of a value counts by its square, by chance, and times a site's own offset.
    digits = MEAN_ERROR * sizes / scale * ~constant
    arithmetic = digits * (digits + n**-0.5 + known.between / scale)
    is_lost = constant & (deviations > _CONSTANT * len(run.servers) * np.abs(known.means))
    return scale, Scaling((sent > 0) / scale, arithmetic, estimate, draws, bool(is_lost.any()))


def _columns(run: Run, layout: Layout) -> Conversation[_Columns]:
    step = pb.Moments(means=EXACT, with_squares=True)
    replies = yield from run.ask("moments", step, pb.ColumnMoments)
    means, n = combine_means(layout, replies, EXACT), layout.shape[0]
    own = [codec.decode(r.squares, (1, len(m)))[0] for r, m in zip(replies, means.own, strict=True)]
    if layout.partition == "columns":
        return _Columns(means.whole, np.abs(means.whole), np.concatenate(own))
    if layout.partition == "sum":
        sizes = np.sum(np.abs(means.own) + np.sqrt(np.array(own) / n), axis=0)
        return _Columns(means.whole, sizes, None)
    between = layout.counts @ (np.array(means.own) - means.whole) ** 2
    squares = np.sum(own, axis=0) + between
    return _Columns(means.whole, np.abs(means.whole), squares, np.sqrt(between / n))


def _masked_columns(run: Run, layout: Layout, means: Array) -> Conversation[_Columns]:
    if layout.partition == "sum":
        return _Columns(means, (yield from moments.sizes(run, layout)), None)
    return _Columns(means, np.abs(means), (yield from moments.squares(run, layout)))
