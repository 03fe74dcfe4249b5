"""Steps that sketch the kernel matrix of the rows against landmark rows: in one pass, or as the
share's rows of a Cholesky factor, batch by batch.
"""

from dataclasses import dataclass

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array, Block, dense
from thinwire_common.errors import InputError
from thinwire_common.methods.kernels.functions import RowKernel
from thinwire_common.methods.kernels.mixing import mixing_rows, sample
from thinwire_common.methods.kernels.whitening import Whitening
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

# The jitter leaves up to its own size of a landmark's kernel(x, x), and rounding a little more.
_JITTERS_OF_NOISE = 4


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
    return _raw_rows(share, picks)


def _raw_rows(share: Share, picks: Array) -> Matrices:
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
        trace=_kernel_diagonal(share, kernel).sum(),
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
    missed = (_kernel_diagonal(session.share, kernel) - squares.sum(axis=1)).clip(0)
    scores = squares @ (1 / eigenvalues) + missed / step.tail_level
    return Matrices(matrices=[codec.round_matrix(np.sqrt(scores), _SCORE_ROUNDING).message])


def _kernel_diagonal(share: Share, kernel: RowKernel) -> Array:
    return np.concatenate([np.zeros(0), *share.map_raw(lambda block, _: kernel.diagonal(block))])


@dataclass(frozen=True)
class _Factor:
    landmarks: Array
    whitening: Whitening
    images: Share
    remainders: Array  # what the factor leaves of each row's kernel(x, x)


@answers(pb.AddLandmarks)
def add_landmarks(session: Session, step: pb.AddLandmarks) -> pb.FactorSums:
    session.reveal("kernel values that locate its rows")
    share, earlier = session.share, session.find(_Factor)
    kernel = row_kernel(share, step.kernel)
    landmarks = codec.decode(step.rows, (None, share.shape[1])).astype(np.float64)
    if earlier is not None:
        if earlier.landmarks.shape[1] != share.shape[1]:
            raise InputError("the earlier landmarks do not fit the share")
        landmarks = np.vstack([earlier.landmarks, landmarks])
    if not len(landmarks) or not 0 < step.jitter < 1:
        raise InputError("a factor needs landmarks, and a jitter between 0 and 1")
    limits.check_shape(len(landmarks), max(landmarks.shape))
    whitening = Whitening.of(kernel, landmarks, step.jitter)
    images = mapped_share(session, lambda rows: kernel.between(rows, landmarks), len(landmarks))
    kept = images.map_raw(lambda block, _: np.square(whitening.whiten(block)).sum(axis=1))
    diagonal = _kernel_diagonal(share, kernel)
    remainders = diagonal - np.concatenate([np.zeros(0), *kept])
    remainders[remainders <= _JITTERS_OF_NOISE * step.jitter * diagonal] = 0
    session.keep(_Factor(landmarks, whitening, images, remainders))
    session.keep(KernelColumns(kernel, images))
    session.hold(step.slot, landmarks)
    mean = codec.encode(images.statistics().means)
    return pb.FactorSums(mean=mean, trace=diagonal.sum(), remainder=remainders.sum())


@answers(pb.DrawLandmarks)
def draw_landmarks(session: Session, step: pb.DrawLandmarks) -> Matrices:
    session.reveal("landmark rows")
    remainders = session.recall(_Factor).remainders
    count = min(step.count, int(np.count_nonzero(remainders)))
    picks = sample(step.seed, remainders, count) if count else np.zeros(0, np.int64)
    return _raw_rows(session.share, picks)


@answers(pb.MultiplyFactor)
def multiply_factor(session: Session, step: pb.MultiplyFactor) -> Matrices:
    session.reveal("kernel values that locate its rows")
    factor = session.recall(_Factor)
    vectors = codec.decode(step.vectors, (None, len(factor.landmarks))).astype(np.float64)
    images = factor.whitening.whiten(factor.images.gram_times(factor.whitening.weights(vectors)))
    return Matrices(matrices=[codec.round_matrix(images, step.rounding).message])
