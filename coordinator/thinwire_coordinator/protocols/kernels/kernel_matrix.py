"""The leading eigenpairs of the rows' kernel matrix, or kernel PCA, from landmark rows."""

import dataclasses

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.methods.kernels.mixing import MIXING, mixing_rows
from thinwire_common.numerics import linalg
from thinwire_common.v1 import kernels_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Operand
from thinwire_common.wire import codec, handshake
from thinwire_coordinator.protocols.kernels import choices, landmarks, pivoting
from thinwire_coordinator.protocols.kernels.inputs import prepare
from thinwire_coordinator.protocols.layout import outdated_servers
from thinwire_coordinator.protocols.rounds import Conversation, Outcome, Run


def conduct(run: Run, task: pb.SpsdTask) -> Conversation[Outcome]:
    inputs = yield from prepare(run, task.kernel)
    layout, n = inputs.layout, inputs.layout.shape[0]
    choice = choices.choose(task, n, "uniform")
    if task.centre and n < 2:
        raise InputError("the matrix has 1 sample, and a variance needs at least 2")
    why = "a kernel's sketch shows landmark rows to every site; PCA on random features sends none"
    choices.refuse_if_withheld(run, layout, why)
    if choice.refines and (old := outdated_servers(run, layout, handshake.KERNELS)):
        sketch = yield from landmarks.one_pass(run, inputs, choice, task.centre)
        choice = dataclasses.replace(choice, refines=False)
        run.note(
            "the eigenvalues are lower bounds, and may be several times too small: server "
            f"{old[0]} cannot refine them; upgrade thinwire there"
        )
    elif choice.refines:
        sketch = yield from pivoting.refine(run, inputs, choice, task.centre)
        choice = dataclasses.replace(choice, size=len(sketch.landmarks))
    else:
        sketch = yield from landmarks.one_pass(run, inputs, choice, task.centre)
        choices.note_one_pass(run, sketch.eigenvalues, sketch.remainder, sketch.trace)
    facts = inputs.facts() | choice.facts()
    facts |= {"revealed_rows": sketch.revealed, "lower_bounds": not sketch.is_right}
    projection = sketch.projection
    if choice.sketch in MIXING:
        projection = projection @ mixing_rows(choice.mixing(run, n)).T
    if task.centre:
        name, eigenvectors = "kernel-pca", {}
        signs = _signs(projection)
        arrays = {"singular_values": np.sqrt(sketch.eigenvalues)}
        arrays["offset"] = signs * (sketch.projection @ sketch.mean)
        facts["singular_values"] = arrays["singular_values"].tolist()
        facts["explained_variance"] = (sketch.eigenvalues / (n - 1)).tolist()
    else:
        step = pb.RowCoordinates(projection=Operand(value=codec.encode(sketch.projection)))
        coordinates = yield from landmarks.by_row(run, layout, "eigenvectors", step, choice.k)
        components = linalg.orthonormalise(coordinates)
        name, signs = "spsd", _signs(components)
        eigenvectors = {"components": components * signs[:, None]}
        arrays = {"singular_values": sketch.eigenvalues}
        facts |= choices.trace_facts(sketch.trace, sketch.eigenvalues)
    arrays |= inputs.arrays() | {"projection": projection * signs[:, None]}
    yield from run.keep(name, arrays, landmarks=landmarks.LANDMARK_SLOT)
    arrays |= eigenvectors | {"landmarks": sketch.landmarks}
    return Outcome(name, arrays, layout.labels, facts)


def _signs(vectors: Array) -> Array:
    return np.where(np.vecdot(linalg.fix_signs(vectors), vectors) < 0, -1.0, 1.0)
