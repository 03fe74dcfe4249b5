"""The one-pass SPSD sketch of the kernel matrix K of rows at several sites. K is never formed.

Landmark rows go up to the coordinator and down to every server. Each server forms its rows of
C = K S and sends their triangular factor, size x size. The singular values of C W^(-1/2) are then
the roots of the eigenvalues of C W^+ C^T, and a new row x has the coordinates
kernel(x, landmarks) projection^T. A sampling sketch needs `size` landmarks. A mixing sketch needs
the kernel of every pair of rows, so every row is a landmark.

Departure: leverage scores are estimated from a uniform sketch. What that sketch leaves of a row's
kernel(x, x) is added to the row's score, so that what it missed is likely to be drawn.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.methods.kernels.mixing import MIXING, sample
from thinwire_common.numerics import linalg
from thinwire_common.v1 import kernels_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Matrices, Operand
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.kernels.choices import Choice
from thinwire_coordinator.protocols.kernels.inputs import Inputs
from thinwire_coordinator.protocols.layout import Layout
from thinwire_coordinator.protocols.rounds import Conversation, Round, Run, only_matrix

LANDMARK_SLOT = 1
# Eigenvalues of W this far below its largest are the arithmetic's own noise.
_NOISE = 1e-13


@dataclass(frozen=True)
class KernelSketch:
    landmarks: Array
    eigenvalues: Array
    projection: Array  # k rows that turn a row of C into coordinates
    mean: Array  # of the rows of C
    trace: float
    remainder: float  # the trace of what C W^+ C^T leaves of K
    revealed: int  # rows
    is_right: bool = False  # else the eigenvalues are only lower bounds


def one_pass(run: Run, inputs: Inputs, choice: Choice, centre: bool) -> Conversation[KernelSketch]:
    picks, revealed = yield from _pick(run, inputs, choice)
    sketch = yield from _sketch(run, inputs, choice, picks, centre)
    return dataclasses.replace(sketch, revealed=revealed)


def _pick(run: Run, inputs: Inputs, choice: Choice) -> Conversation[tuple[Array, int]]:
    """The landmarks' indices, and how many rows are revealed in all."""
    n = inputs.layout.shape[0]
    if choice.sketch in MIXING:
        limits.check_shape(n, choice.size)
        return np.arange(n), n
    picks = sample(run.seed("columns"), np.ones(n), choice.size)
    if choice.sketch == "uniform" or choice.size == n:
        return picks, len(picks)
    pilot = yield from _sketch(run, inputs, choice, picks, centre=False)
    floor = _NOISE * pilot.trace or 1.0
    step = pb.RowCoordinates(
        projection=Operand(value=codec.encode(pilot.projection)),
        eigenvalues=pilot.eigenvalues.clip(floor),
        tail_level=max((pilot.trace - pilot.eigenvalues.sum()) / choice.k, floor),
    )
    roots = yield from by_row(run, inputs.layout, "leverage", step, 1)
    final = sample(run.seed("leverage"), np.square(roots[0]), choice.size)
    return final, len(np.union1d(picks, final))


def _sketch(
    run: Run, inputs: Inputs, choice: Choice, picks: Array, centre: bool
) -> Conversation[KernelSketch]:
    layout, size = inputs.layout, choice.size
    landmarks = yield from fetch(run, layout, picks)
    step = pb.MapToLandmarks(
        kernel=inputs.kernel,
        landmarks=Operand(value=codec.encode(landmarks), slot=LANDMARK_SLOT),
        mixing=choice.mixing(run, layout.shape[0]) if choice.sketch in MIXING else None,
    )
    replies = yield from run.ask("sketch", step, pb.LandmarkSums)
    if choice.sketch in MIXING:
        core = np.sum([codec.decode(reply.core, (size, size)) for reply in replies], axis=0)
    else:
        core = inputs.row_kernel.between(landmarks, landmarks)
    means = np.concatenate([codec.decode(reply.mean, (1, size)) for reply in replies])
    mean = layout.counts @ means / layout.shape[0]
    between = np.sqrt(layout.counts)[:, None] * (means - mean * centre)
    factor = np.concatenate([between, *(codec.decode(r.triangle, (None, size)) for r in replies)])
    whitening, trace = _whitening(core), sum(reply.trace for reply in replies)
    _, roots, directions = np.linalg.svd(factor @ whitening, full_matrices=False)
    # Directions beyond the rank are zero.
    eigenvalues = linalg.pad_rows(roots[: choice.k] ** 2, choice.k)
    projection = linalg.pad_rows(directions[: choice.k] @ whitening.T, choice.k)
    kept = linalg.energy(roots) + centre * layout.shape[0] * linalg.energy(mean @ whitening)
    return KernelSketch(landmarks, eigenvalues, projection, mean, trace, trace - kept, len(picks))


def _whitening(core: Array) -> Array:
    """W^(-1/2), but for a rotation."""
    values, vectors = np.linalg.eigh((core + core.T) / 2)
    sound = values > max(_NOISE * values[-1], -10 * values[0], 0)
    return np.asarray(vectors[:, sound] / np.sqrt(values[sound]))


def fetch(run: Run, layout: Layout, picks: Array) -> Conversation[Array]:
    width = layout.shape[1]
    limits.check_shape(len(picks), width)
    owns = [picks[(picks >= s.start) & (picks < s.stop)] - s.start for s in layout.row_spans]
    steps = [
        pb.FetchLandmarks(gaps=codec.encode(np.diff(own, prepend=0))) if len(own) else None
        for own in owns
    ]
    replies = yield from run.ask_each(Round("landmarks", steps), Matrices)
    shapes = [(len(own), width) for own in owns if len(own)]
    return np.concatenate(list(map(only_matrix, replies, shapes)))


def by_row(
    run: Run, layout: Layout, name: str, step: pb.RowCoordinates, count: int
) -> Conversation[Array]:
    limits.check_shape(count, layout.shape[0])
    replies = yield from run.ask(name, step, Matrices)
    shapes = [(count, rows) for rows in layout.counts.tolist()]
    return np.concatenate(list(map(only_matrix, replies, shapes)), axis=1)
