"""Steps that sketch the kernel matrix of the rows against landmark rows."""

from dataclasses import dataclass

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array, Block, dense
from thinwire_common.errors import InputError
from thinwire_common.methods.kernels.functions import RowKernel
from thinwire_common.methods.kernels.mixing import mixing_rows
from thinwire_common.v1 import kernels_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Matrices
from thinwire_common.v1.matrix_pb2 import Rounding
from thinwire_common.wire import codec
from thinwire_data.mapped import row_kernel
from thinwire_data.share import Share, add_up
from thinwire_server.session import Session
from thinwire_server.steps.kernels.mapped import mapped_share
from thinwire_server.steps.registry import answers

# Scores only set the odds of a draw.
_SCORE_ROUNDING = Rounding(errors=[0.003], relative=True)


@dataclass(frozen=True)
class KernelColumns:
    kernel: RowKernel
    images: Share


@answers(pb.FetchLandmarks)
def fetch_landmarks(session: Session, step: pb.FetchLandmarks) -> Matrices:
    session.reveal("landmark rows")
    share, gaps = session.share, codec.decode(step.gaps, (1, None))[0]
    picks = np.cumsum(gaps)
    if gaps.dtype != np.int64 or np.any((gaps < 0) | (picks < 0) | (picks >= share.shape[0])):
        raise InputError("the landmarks asked for are out of range, or out of order")
    return raw_rows(share, picks)


def raw_rows(share: Share, picks: Array) -> Matrices:
    limits.check_shape(len(picks), share.shape[1])

    def work(block: Block, start: int) -> Array:
        return dense(
            block[picks[(picks >= start) & (picks < start + block.shape[0])] - start], np.float64
        )

    rows = np.concatenate([np.zeros((0, share.shape[1])), *share.map_raw(work)])
    return Matrices(matrices=[codec.encode(rows)])


@answers(pb.MapToLandmarks)
def map_to_landmarks(session: Session, step: pb.MapToLandmarks) -> pb.LandmarkSums:
    session.reveal("kernel values that locate its rows")
    share, landmarks = session.share, session.operand(step.landmarks)
    kernel = row_kernel(share, step.kernel)
    mixing = mixing_rows(step.mixing) if step.HasField("mixing") else None
    end = share.first_row + share.shape[0]
    mixes_badly = mixing is not None and not end <= len(mixing) == len(landmarks)
    if not len(landmarks) or landmarks.shape[1] != share.shape[1] or mixes_badly:
        raise InputError(f"landmarks of shape {landmarks.shape} do not fit the share")
    width = len(landmarks) if mixing is None else mixing.shape[1]
    limits.check_shape(width, width)
    images = mapped_share(session, lambda rows: kernel.between(rows, landmarks, mixing), width)
    session.keep(KernelColumns(kernel, images))
    reply = pb.LandmarkSums(
        mean=codec.encode(images.statistics().means),
        triangle=codec.encode(images.triangle()),
        trace=kernel_diagonal(share, kernel).sum(),
    )
    if mixing is not None:
        own = mixing[share.first_row : end]
        terms = images.map_raw(lambda block, start: own[start : start + len(block)].T @ block)
        reply.core.CopyFrom(codec.encode(add_up(terms, (width, width))))
    return reply


@answers(pb.RowCoordinates)
def row_coordinates(session: Session, step: pb.RowCoordinates) -> Matrices:
    session.reveal("coordinates that locate its rows")
    columns = session.recall(KernelColumns)
    kernel, images = columns.kernel, columns.images
    projection, eigenvalues = session.operand(step.projection), np.array(step.eigenvalues)
    if projection.shape[1] != images.shape[1] or len(eigenvalues) not in (0, len(projection)):
        raise InputError("the projection does not fit the landmarks")
    limits.check_shape(len(projection), images.shape[0])
    parts = images.map_raw(lambda block, _: block @ projection.T)
    coordinates = np.concatenate([np.zeros((0, len(projection))), *parts])
    if not len(eigenvalues):
        return Matrices(matrices=[codec.encode(coordinates.T)])
    if not (np.all(eigenvalues > 0) and step.tail_level > 0):
        raise InputError("leverage scores need positive eigenvalues")
    squares = np.square(coordinates)
    missed = (kernel_diagonal(session.share, kernel) - squares.sum(axis=1)).clip(0)
    scores = squares @ (1 / eigenvalues) + missed / step.tail_level
    return Matrices(matrices=[codec.round_matrix(np.sqrt(scores), _SCORE_ROUNDING).message])


def kernel_diagonal(share: Share, kernel: RowKernel) -> Array:
    return np.concatenate([np.zeros(0), *share.map_raw(lambda block, _: kernel.diagonal(block))])
