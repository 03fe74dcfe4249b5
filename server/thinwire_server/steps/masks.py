"""The steps that only a masked run has."""

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.v1 import masks_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Matrices
from thinwire_data.shard import Shard
from thinwire_server.masking.masked_run import MaskedRun
from thinwire_server.session import Session
from thinwire_server.steps.registry import answers


@answers(pb.OfferKey)
def offer_key(session: Session, step: pb.OfferKey) -> pb.KeyOffer:
    dataset = session.dataset
    return _run(session).offer(step, isinstance(dataset, Shard) and not min(dataset.shape))


@answers(pb.AgreeKeys)
def agree_keys(session: Session, step: pb.AgreeKeys) -> Matrices:
    _run(session).agree(step)
    dataset = session.dataset
    shipping = dataset.profile.packed_bytes if isinstance(dataset, Shard) else 0
    return Matrices(matrices=[session.cover(np.array([shipping])).message])


@answers(pb.ColumnSums)
def column_sums(session: Session, step: pb.ColumnSums) -> Matrices:
    is_stacked = _run(session).partition == "rows"
    return Matrices(matrices=[session.cover(_column_sums(session, step, is_stacked)).message])


def _column_sums(session: Session, step: pb.ColumnSums, is_stacked: bool) -> Array:
    share = session.share
    dtype = share.precision(step.single)
    if step.kind == pb.ColumnSums.KIND_ENERGY:
        return np.array([share.energy(dtype)])
    if step.kind == pb.ColumnSums.KIND_FIT:
        basis = session.operand(step.basis).astype(np.float64)
        if basis.shape[1] != share.shape[1]:
            raise InputError(f"a basis of shape {basis.shape} does not fit the share")
        return np.append(np.square(share.triangle(basis)).sum(axis=0), share.residual(basis))
    known = share.statistics(dtype)
    if step.kind == pb.ColumnSums.KIND_VALUES:
        return np.asarray(known.count * known.means)
    if step.kind == pb.ColumnSums.KIND_SQUARES and is_stacked:
        shift = share.shift(dtype)
        offsets = known.means if shift is None else known.means - shift
        return np.asarray(known.squares + known.count * offsets**2)
    if step.kind == pb.ColumnSums.KIND_SQUARES:
        return known.squares
    if step.kind == pb.ColumnSums.KIND_SIZES and not is_stacked:
        return np.asarray(np.abs(known.means) + np.sqrt(known.squares / max(known.count, 1)))
    raise InputError("this site does not give that kind of column sum")


def _run(session: Session) -> MaskedRun:
    if session.masked is None:
        raise InputError("the step belongs to a masked run, and this one was not opened so")
    return session.masked
