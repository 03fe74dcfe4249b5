"""Steps that build a share's rows of a Cholesky factor of the kernel matrix, batch by batch."""

from dataclasses import dataclass

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.methods.kernels.mixing import sample
from thinwire_common.methods.kernels.whitening import Whitening
from thinwire_common.v1 import kernels_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Matrices
from thinwire_common.wire import codec
from thinwire_data.mapped import row_kernel
from thinwire_data.share import Share
from thinwire_server.session import Session
from thinwire_server.steps.kernels.landmarks import KernelColumns, kernel_diagonal, raw_rows
from thinwire_server.steps.kernels.mapped import mapped_share
from thinwire_server.steps.registry import answers

# The jitter leaves up to its own size of a landmark's kernel(x, x), and rounding a little more.
_JITTERS_OF_NOISE = 4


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
    diagonal = kernel_diagonal(share, kernel)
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
    return raw_rows(session.share, picks)


@answers(pb.MultiplyFactor)
def multiply_factor(session: Session, step: pb.MultiplyFactor) -> Matrices:
    session.reveal("kernel values that locate its rows")
    factor = session.recall(_Factor)
    vectors = codec.decode(step.vectors, (None, len(factor.landmarks))).astype(np.float64)
    images = factor.whitening.whiten(factor.images.gram_times(factor.whitening.weights(vectors)))
    return Matrices(matrices=[codec.round_matrix(images, step.rounding).message])
