"""The whole matrix's column means and standard deviations."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.numerics import integers, linalg
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.v1.matrix_pb2 import Rounding
from thinwire_common.wire import codec
from thinwire_coordinator.protocols import pooling
from thinwire_coordinator.protocols.layout import Layout
from thinwire_coordinator.protocols.pooling import pooled
from thinwire_coordinator.protocols.rounds import Conversation, Round, Run
from thinwire_coordinator.protocols.setup import deviations_of_sum

# A column whose spread is this small beside its values is constant but for rounding.
_CONSTANT = 8 * np.finfo(np.float64).eps
# A mean is a double, and so is off by up to about this part of itself.
MEAN_ERROR = float(np.finfo(np.float64).eps)
# If that may be this part of the energy, as in a huge constant column, the mean is corrected once.
_LAST_DIGIT = 1e-12


@dataclass(frozen=True)
class Means:
    whole: Array
    own: list[Array]  # each share's
    errors: Array  # how coarsely `whole` may be passed on
    sums: Array | None = None  # exact, for integer data


@dataclass(frozen=True)
class Scaling:
    """Errors are those of the standard deviations, relative to themselves."""

    weights: Array  # what the servers multiply each column by
    arithmetic: Array  # each column's error
    estimate: float = 0.0  # what all have besides, if they are estimates
    draws: Array | None = None  # of how the estimates' errors go together, of unit variance
    has_lost_columns: bool = False  # constant beside shares that cancel, and perhaps not in truth


def combine_means(
    layout: Layout, replies: Sequence[pb.ColumnMoments], rounding: pb.MeanRounding
) -> Means:
    own, errors, sums = [], [], []
    for reply, count, width in zip(replies, layout.counts.tolist(), layout.widths, strict=True):
        if reply.HasField("sums"):
            sums.append(codec.decode(reply.sums, (1, width))[0])
            own.append((sums[-1] / max(count, 1)).astype(np.float64))
            errors.append(np.zeros(width))
        else:
            own.append(codec.decode_fine(reply.means, width))
            errors.append(codec.fine_errors(reply.means))
    if layout.partition == "columns":
        return Means(np.concatenate(own), own, np.concatenate(errors))
    if len(sums) == len(own):
        total = integers.total(sums)
        return Means((total / layout.shape[0]).astype(np.float64), own, errors[0], total)
    if layout.partition == "sum":
        return Means(np.sum(own, axis=0), own, np.max(errors, axis=0))
    weights, base = layout.counts / layout.shape[0], own[int(np.argmax(layout.counts))]
    whole = base + weights @ (np.array(own) - base)
    between = np.minimum(rounding.deviations * np.abs(np.array(own) - whole), rounding.error)
    return Means(whole, own, np.sqrt(weights @ np.maximum(errors, between) ** 2))


def own_means(
    run: Run, layout: Layout, rounding: pb.MeanRounding
) -> Conversation[tuple[Means, float]]:
    """Each share's means, which only an open run may have, and the sum of the shares' energies."""
    replies = yield from run.ask("means", pb.Moments(means=rounding), pb.ColumnMoments)
    return combine_means(layout, replies, rounding), sum(reply.energy for reply in replies)


def means(run: Run, error: float = 0.0) -> Conversation[Array]:
    """Each to within about `error`; exact if that is 0."""
    rounding = Rounding(errors=[run.rows * error / len(run.servers) ** 0.5]) if error else None
    (total,) = yield from pooling.totals(run, "column_sums", {}, rounding, "means")
    return np.asarray(total.values[0] / run.rows, np.float64)


def squares_about(run: Run, mean: Array) -> Conversation[Array]:
    """Each column's, before scaling."""
    return np.asarray((yield from pooled(run, "column_squares", about=mean))[0].clip(0))


def energy(run: Run, single: bool = False) -> Conversation[float]:
    """The sum of the shares' energies."""
    return max(float((yield from pooled(run, "energy", single=single))[0, 0]), 0.0)


def centre(
    run: Run, mean: Array | None = None, weights: Array | float = 1.0, slot: int = 0
) -> Conversation[tuple[Array, float]]:
    """Has stacked shares subtract the exact mean, and returns it with the energy about it."""
    mean = yield from subtract(run, (yield from means(run)) if mean is None else mean, 0.0, slot)
    total = yield from energy(run)
    if run.rows * linalg.energy(MEAN_ERROR * mean * weights) > _LAST_DIGIT * total > 0:
        rest = (yield from pooled(run, "column_sums", about=mean))[0] / run.rows
        mean = yield from subtract(run, mean + rest, 0.0, slot)
        total = yield from energy(run)
    return mean, total


def centre_on_own_means(run: Run, layout: Layout) -> Conversation[Array]:
    """For protocols that take each share's own summary anyway, and so need no check of the last
    digit. Shares of integers keep the sums, for arithmetic without any rounding."""
    found, _ = yield from own_means(run, layout, pb.MeanRounding())
    if found.sums is None:
        return (yield from subtract(run, found.whole, 0.0))
    yield from run.tell("centre", pb.Standardise(sums=codec.encode(found.sums), count=run.rows))
    return found.whole


def subtract(run: Run, mean: Array, errors: Array | float, slot: int = 0) -> Conversation[Array]:
    """Has stacked shares subtract this mean, and returns it as it was rounded."""
    fine = codec.encode_fine(mean, errors)
    yield from run.tell("centre", pb.Standardise(mean=fine, mean_slot=slot))
    return codec.decode_fine(fine)


def undo(run: Run, layout: Layout) -> Conversation[None]:
    """Leave the shares neither centred nor scaled."""
    steps = [
        pb.Standardise(
            mean=codec.encode_fine(np.zeros(width), 0), scale=codec.encode(np.ones(width, np.int64))
        )
        for width in layout.widths
    ]
    yield from run.ask_each(Round("uncentre", steps), pb.Done)


def weigh(run: Run, layout: Layout, weights: Array | float) -> Conversation[None]:
    """Scale the shares again, after `undo`."""
    scale = np.divide(1, weights, out=np.zeros(layout.shape[1]), where=weights > 0)
    steps = [pb.Standardise(scale=codec.encode(scale[span])) for span in layout.column_spans]
    yield from run.ask_each(Round("scale", steps, can_wait=True), pb.Done)


def restart(run: Run, layout: Layout, origin: Array) -> Conversation[None]:
    """Leave the shares as they were placed, but with `origin` taken from every row."""
    steps = [
        pb.Standardise(restart_from=codec.encode_fine(origin[span], 0))
        for span in layout.column_spans
    ]
    yield from run.ask_each(Round("restart", steps, can_wait=True), pb.Done)


def centre_and_scale(run: Run, layout: Layout) -> Conversation[tuple[Array, Array]]:
    """Stacked shares. Returns the mean, and what each column is divided by."""
    mean = yield from means(run)
    scale, _ = yield from scale_columns(run, layout, mean)
    return (yield from subtract(run, mean, 0.0)), scale


def scale_columns(
    run: Run, layout: Layout, mean: Array, is_centred: bool = True, error: float = 0.0
) -> Conversation[tuple[Array, Scaling]]:
    """Divide by the standard deviations, and return them: 1 for a constant column. Under `sum` they
    are estimates, to about this relative `error`, and the shares must be placed centred."""
    n, estimate, draws, sizes = layout.shape[0], 0.0, None, np.abs(mean)
    if layout.partition == "sum":
        sizes = (yield from pooled(run, "share_sizes"))[0]
        plan = deviations_of_sum.plan(layout, error)
        squares, draws = yield from deviations_of_sum.squares(run, layout, plan)
        estimate = plan.error * bool(squares.any())
    else:
        squares = yield from squares_about(run, mean)
    deviations = np.sqrt(squares / max(n - 1, 1))
    constant = deviations <= _CONSTANT * sizes
    scale = np.where(constant, 1.0, deviations)
    sent = np.where(constant & is_centred, 0.0, scale)
    steps = [pb.Standardise(scale=codec.encode(sent[span])) for span in layout.column_spans]
    if not is_centred and layout.partition == "sum":
        for standardise in steps:
            standardise.mean.CopyFrom(codec.encode_fine(np.zeros(len(scale)), 0))
    yield from run.ask_each(Round("scale", steps, can_wait=True), pb.Done)
    # The last digit of a value counts by its square, and by chance.
    digits = MEAN_ERROR * sizes / scale * ~constant
    arithmetic = digits * (digits + n**-0.5)
    is_lost = constant & (deviations > _CONSTANT * len(run.servers) * np.abs(mean))
    return scale, Scaling((sent > 0) / scale, arithmetic, estimate, draws, bool(is_lost.any()))
