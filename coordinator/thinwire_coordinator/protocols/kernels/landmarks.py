"""The SPSD sketch of the kernel matrix K of rows that are spread over sites. K is never formed.

Landmark rows go up to the coordinator and down to every server. Each server forms its rows of
C = K S and sends their triangular factor, size x size. The singular values of C W^(-1/2) are then
the roots of the eigenvalues of C W^+ C^T, and a new row x has the coordinates
kernel(x, landmarks) projection^T. A sampling sketch needs `size` landmarks. A mixing sketch needs
the kernel of every pair of rows, so every row is a landmark.

Departure: leverage scores are estimated from a uniform sketch. What that sketch leaves of a row's
kernel(x, x) is added to the row's score, so that what it missed is likely to be drawn.
"""

from dataclasses import dataclass

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.methods.kernels.mixing import MIXING, mixing_rows, sample
from thinwire_common.numerics import linalg
from thinwire_common.v1 import kernels_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Matrices, Operand
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.kernels import choices
from thinwire_coordinator.protocols.kernels.choices import Choice
from thinwire_coordinator.protocols.kernels.inputs import Inputs, prepare
from thinwire_coordinator.protocols.outcomes import column_labels, keep
from thinwire_coordinator.protocols.replies import only_matrix
from thinwire_coordinator.protocols.rounds import Conversation, Outcome, Round, Run
from thinwire_coordinator.protocols.setup.layout import Layout

_LANDMARK_SLOT = 1
# Eigenvalues of W this far below its largest are the arithmetic's own noise.
_NOISE = 1e-13


@dataclass(frozen=True)
class _Sketch:
    landmarks: Array
    eigenvalues: Array
    projection: Array  # k rows that turn a row of C into coordinates
    mean: Array  # of the rows of C
    trace: float


def conduct(run: Run, task: pb.SpsdTask) -> Conversation[Outcome]:
    inputs = yield from prepare(run, task.kernel)
    layout, n = inputs.layout, inputs.layout.shape[0]
    choice = choices.choose(task, n, "uniform")
    if task.centre and n < 2:
        raise InputError("the matrix has 1 sample, and a variance needs at least 2")
    why = "a kernel's sketch shows landmark rows to every site; `pca --features` sends no rows"
    choices.refuse_if_withheld(run, layout, why)
    picks, revealed = yield from _pick(run, inputs, choice)
    sketch = yield from _sketch(run, inputs, choice, picks, task.centre)
    projection = sketch.projection
    if choice.sketch in MIXING:
        projection = projection @ mixing_rows(choice.mixing(run, n)).T
    facts = inputs.facts() | choice.facts() | {"revealed_rows": revealed}
    if task.centre:
        name, eigenvectors = "kernel-pca", {}
        signs = _signs(projection)
        arrays = {"singular_values": np.sqrt(sketch.eigenvalues)}
        arrays["offset"] = signs * (sketch.projection @ sketch.mean)
        facts["singular_values"] = arrays["singular_values"].tolist()
        facts["explained_variance"] = (sketch.eigenvalues / (n - 1)).tolist()
    else:
        step = pb.RowCoordinates(projection=Operand(value=codec.encode(sketch.projection)))
        coordinates = yield from _by_row(run, layout, "eigenvectors", step, choice.k)
        components = linalg.orthonormalise(coordinates)
        name, signs = "spsd", _signs(components)
        eigenvectors = {"components": components * signs[:, None]}
        arrays = {"singular_values": sketch.eigenvalues}
        facts |= choices.trace_facts(sketch.trace, sketch.eigenvalues)
    arrays |= inputs.arrays() | {"projection": projection * signs[:, None]}
    yield from keep(run, name, arrays, landmarks=_LANDMARK_SLOT)
    arrays |= eigenvectors | {"landmarks": sketch.landmarks}
    return Outcome(name, arrays, column_labels(layout), facts)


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
    roots = yield from _by_row(run, inputs.layout, "leverage", step, 1)
    final = sample(run.seed("leverage"), np.square(roots[0]), choice.size)
    return final, len(np.union1d(picks, final))


def _sketch(
    run: Run, inputs: Inputs, choice: Choice, picks: Array, centre: bool
) -> Conversation[_Sketch]:
    layout, size = inputs.layout, choice.size
    landmarks = yield from _fetch(run, layout, picks)
    step = pb.MapToLandmarks(
        kernel=inputs.kernel,
        landmarks=Operand(value=codec.encode(landmarks), slot=_LANDMARK_SLOT),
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
    eigenvalues, projection = _leading(factor, core, choice.k)
    return _Sketch(landmarks, eigenvalues, projection, mean, sum(r.trace for r in replies))


def _leading(factor: Array, core: Array, k: int) -> tuple[Array, Array]:
    """Given any factor with the Gram matrix of C. Directions beyond the rank are zero."""
    values, vectors = np.linalg.eigh((core + core.T) / 2)
    sound = values > max(_NOISE * values[-1], -10 * values[0], 0)
    whitening = vectors[:, sound] / np.sqrt(values[sound])
    _, roots, directions = np.linalg.svd(factor @ whitening, full_matrices=False)
    return linalg.pad_rows(roots[:k] ** 2, k), linalg.pad_rows(directions[:k] @ whitening.T, k)


def _fetch(run: Run, layout: Layout, picks: Array) -> Conversation[Array]:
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


def _by_row(
    run: Run, layout: Layout, name: str, step: pb.RowCoordinates, count: int
) -> Conversation[Array]:
    limits.check_shape(count, layout.shape[0])
    replies = yield from run.ask(name, step, Matrices)
    shapes = [(count, rows) for rows in layout.counts.tolist()]
    return np.concatenate(list(map(only_matrix, replies, shapes)), axis=1)


def _signs(vectors: Array) -> Array:
    return np.where(np.vecdot(linalg.fix_signs(vectors), vectors) < 0, -1.0, 1.0)
