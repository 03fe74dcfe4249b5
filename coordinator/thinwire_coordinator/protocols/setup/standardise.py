"""The whole matrix's column means and standard deviations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.numerics import integers, sketch
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.wire import codec
from thinwire_coordinator.protocols import products
from thinwire_coordinator.protocols.masked import moments
from thinwire_coordinator.protocols.rounds import Conversation, Round, Run
from thinwire_coordinator.protocols.setup.layout import Layout

EXACT = pb.MeanRounding()
# A column whose spread is this small beside its values is constant but for rounding.
_CONSTANT = 8 * np.finfo(np.float64).eps
_PILOT_ROWS = 16
# Rounding adds this part of a sketched column's energy. More rows cost less than finer bits do.
_SCALE_NOISE = 0.1
# A sketch up to this many times too short, which doubles the error, is better than sending rows.
_SHORT_SKETCH = 4
_EXACT_SCALE_BYTES = 24_000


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


def scale_columns(
    run: Run, layout: Layout, centre: bool, error: float, masked_means: Array | None = None
) -> Conversation[tuple[Array, float]]:
    """Divide by the standard deviations. Returns them, 1 for a constant column, and their relative
    error. Only under `sum` is there any: about `error`. Its shares must be placed centred.

    A masked run gives the exact means, and stacked shares must have subtracted them.
    """
    if masked_means is None:
        squares, sizes, achieved = yield from _squares(run, layout, error)
    elif layout.partition == "sum":
        sizes = yield from moments.sizes(run, layout)
        squares, achieved = yield from _squares_of_sum(run, layout, error)
    else:
        squares, sizes, achieved = (
            (yield from moments.squares(run, layout)),
            np.abs(masked_means),
            0.0,
        )
    n = layout.shape[0]
    deviations = np.sqrt(squares / max(n - 1, 1))
    constant = deviations <= _CONSTANT * sizes
    scale = np.where(constant, 1.0, deviations)
    sent = np.where(constant & centre, 0.0, scale)
    steps = [pb.Standardise(scale=codec.encode(sent[span])) for span in layout.column_spans]
    if not centre and (layout.partition == "sum" or (layout.partition == "rows" and run.is_masked)):
        for standardise in steps:
            standardise.mean.CopyFrom(codec.encode_fine(np.zeros(len(scale)), 0))
    yield from run.ask_each(Round("scale", steps, can_wait=True), pb.Done)
    return scale, achieved


def _squares(run: Run, layout: Layout, error: float) -> Conversation[tuple[Array, Array, float]]:
    """Each column's sum of squares about its mean, the size of its values, and the error."""
    step = pb.Moments(means=EXACT, with_squares=True)
    replies = yield from run.ask("moments", step, pb.ColumnMoments)
    means, n = combine_means(layout, replies, EXACT), layout.shape[0]
    own = [codec.decode(r.squares, (1, len(m)))[0] for r, m in zip(replies, means.own, strict=True)]
    sizes, achieved = np.abs(means.whole), 0.0
    if layout.partition == "columns":
        squares = np.concatenate(own)
    elif layout.partition == "rows":
        squares = np.sum(own, axis=0) + layout.counts @ (np.array(means.own) - means.whole) ** 2
    else:
        sizes = np.sum(np.abs(means.own) + np.sqrt(np.array(own) / n), axis=0)
        squares, achieved = yield from _squares_of_sum(run, layout, error)
    return squares, sizes, achieved


def _squares_of_sum(run: Run, layout: Layout, error: float) -> Conversation[tuple[Array, float]]:
    """Variances cannot be added up from shares, so they come from a sketch of the sum.

    Where no sketch is long enough for the error, every row is sent, as noisy as the error allows.
    """
    (n, d), servers = layout.shape, len(run.servers)
    withholds = any(site.withholds_raw for site in layout.sites)
    wanted, most = (1 + _SCALE_NOISE) ** 2 / (2 * error**2 or 1e-300), limits.most_directions(n)
    if not withholds and (not error or 8 * n * d * servers <= _EXACT_SCALE_BYTES):
        if 8 * n * d * servers > _EXACT_SCALE_BYTES:
            run.note(
                "every share was sent whole, since nothing less gives the exact standard "
                "deviations of a sum; with --eps above 0, --scale estimates them"
            )
        product = pb.Product(transpose=True, left=products.side(products.row_sketch(layout, n, 0)))
        (whole,) = yield from products.multiply(run, layout, "scale sketch", [product])
        return np.square(whole.values).sum(axis=1), 0.0
    is_sketched = withholds or layout.rows_by_label or wanted <= _SHORT_SKETCH * most
    rows = max(math.ceil(min(wanted, most)), 1) if is_sketched else n
    left = sketch.sparse_sign(rows, run.seed("scale")) if is_sketched else None
    noise = _SCALE_NOISE if is_sketched else min(n * error**2 / 2, _SCALE_NOISE)
    pilot = pb.Product(
        left=products.side(
            sketch.dense_sign(min(_PILOT_ROWS, max(most, 1)), run.seed("scale pilot"))
        )
    )
    (rough,) = yield from products.multiply(run, layout, "scale pilot", [pilot])
    norms = np.linalg.norm(rough.values, axis=0)
    if not norms.any():
        return norms, 0.0
    steps = np.where(norms > 0, norms, norms[norms > 0].min()) * math.sqrt(noise / (rows * servers))
    rounding = products.rounding(steps, run.seed("dither", "scale"))
    product = pb.Product(left=products.side(left), transpose=True, rounding=rounding)
    (sketched,) = yield from products.multiply(
        run, layout, "scale sketch", [product], lengths=[1.5 * norms]
    )
    squares = np.square(sketched.values).sum(axis=1)
    squares = np.maximum(squares - rows * servers * codec.dithered_errors(steps) ** 2, squares / 10)
    variance = (is_sketched + 2 * noise + noise**2) / (2 * rows)
    return squares * (norms > 0), math.sqrt(variance)
