"""Steps that report column statistics, and that centre and scale the share."""

import numpy as np

from thinwire_common.arrays import Array, Precision
from thinwire_common.errors import InputError
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.wire import codec
from thinwire_data.share import Share
from thinwire_server.session import Session
from thinwire_server.steps.registry import answers


@answers(pb.Moments)
def moments(session: Session, step: pb.Moments) -> pb.ColumnMoments:
    share = session.share
    dtype = share.precision(step.means.error > 0 and not step.with_squares)
    reply = (
        column_means(session, step.means, dtype) if step.HasField("means") else pb.ColumnMoments()
    )
    if step.with_squares:
        reply.squares.CopyFrom(codec.encode(share.statistics().squares))
    reply.energy = share.energy(dtype)
    return reply


@answers(pb.Standardise)
def standardise(session: Session, step: pb.Standardise) -> pb.Done:
    share, shift, weights = session.share, None, None
    if step.HasField("restart_from"):
        share.restart(codec.decode_fine(step.restart_from, share.shape[1]))
    if step.HasField("mean"):
        shift = codec.decode_fine(step.mean, share.shape[1])
        session.hold(step.mean_slot, shift[None])
    if step.HasField("sums"):
        sums = codec.decode(step.sums, (1, share.shape[1]))[0]
        if not step.count or sums.dtype.kind == "f":
            raise InputError("exact centring needs integer sums and their row count")
        share.exact_centre = sums, step.count
        shift = (sums / step.count).astype(np.float64)
    if step.HasField("scale"):
        scale = codec.decode(step.scale, (1, share.shape[1]))[0].astype(np.float64)
        weights = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
    share.standardise(shift, weights)
    return pb.Done()


def column_means(session: Session, rounding: pb.MeanRounding, dtype: Precision) -> pb.ColumnMoments:
    share, error = session.share, rounding.error if rounding.deviations else 0.0
    if share.shard.shape[0] == 1:
        session.reveal("its only row, as the mean")
    if not error and share.shard.is_integer:
        return pb.ColumnMoments(sums=codec.encode(share.exact_sums()))
    known = share.statistics(dtype if error else np.float64)
    deviations = np.sqrt(known.squares / max(known.count, 1))
    errors = np.minimum(rounding.deviations * deviations, _unscaled(share, error))
    return pb.ColumnMoments(means=codec.encode_fine(known.means, errors))


def _unscaled(share: Share, error: float) -> float | Array:
    if share.weights is None:
        return error
    return np.asarray(error / np.where(share.weights > 0, share.weights, np.inf))
