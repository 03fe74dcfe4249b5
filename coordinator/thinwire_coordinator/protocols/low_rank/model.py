"""A finished decomposition, and the round that leaves it with every server as a model."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.mentions import opt
from thinwire_common.numerics import linalg
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.v1.matrix_pb2 import Rounding
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.low_rank import earlier, planner, shortfall
from thinwire_coordinator.protocols.low_rank.claims import Claims
from thinwire_coordinator.protocols.low_rank.closing import HELD_BASIS
from thinwire_coordinator.protocols.low_rank.problem import (
    MEAN_SLOT,
    ROUND_BYTES,
    Problem,
    Solution,
)
from thinwire_coordinator.protocols.rounds import Conversation, Outcome

# Rounding the rotation may add this part to the angle of the best component.
_ANGLE_PART = 0.2

_NEARLY_ALL = 0.9
# Of two columns, one often is the larger by far.
_FEWEST_COLUMNS = 3


@dataclass(frozen=True)
class Decomposition:
    problem: Problem
    solution: Solution
    mean: pb.FineVector | None  # None if nothing is centred, or the solution has the mean
    scale: Array
    column_means: Array | None  # exact, if the task asks for the scores' variance
    facts: dict[str, Any]
    claims: Claims  # those among the facts
    earlier: Array | None = None  # components whose signs are kept

    @property
    def name(self) -> str:
        return "pca" if self.problem.task.centre else "svd"

    @property
    def mean_values(self) -> Array | None:
        return mean_of(self.solution, self.mean)

    def moved_by(self, origin: Array) -> "Decomposition":
        """For shares that had `origin` taken from every row before they were centred."""
        return dataclasses.replace(
            self,
            solution=dataclasses.replace(self.solution, mean=None),
            mean=codec.encode_fine(origin + self.mean_values, 0),
            column_means=None if self.column_means is None else origin + self.column_means,
        )

    def tell_of_shortfall(self) -> None:
        if note := shortfall.note(self.claims):
            self.problem.run.note(note)


def mean_of(solution: Solution, mean: pb.FineVector | None) -> Array | None:
    return solution.mean if solution.mean is not None or mean is None else codec.decode_fine(mean)


def conclude(found: Decomposition) -> Conversation[Outcome]:
    arrays, facts = (yield from keep_model(found)), found.facts
    found.tell_of_shortfall()
    _note_dominant_column(found, arrays["components"])
    if found.column_means is not None:
        facts = facts | _score_variance(found, arrays, found.column_means)
    return Outcome(found.name, arrays, found.problem.layout.labels, facts)


def keep_bytes(problem: Problem, mean: pb.FineVector | None, scale: Array) -> float:
    """What `keep_model` needs of a byte budget."""
    vectors = (mean.ByteSize() if mean else 0) + 8 * len(scale) * problem.task.scale
    return problem.s * (2 * ROUND_BYTES + 2.5 * problem.k**2 + vectors)


def keep_model(
    found: Decomposition,
    *,
    name: str = "",
    extra: dict[str, Array] | None = None,
    last: bool = True,
) -> Conversation[dict[str, Array]]:
    """The model's arrays. Another task gives its own `name`, and `extra` arrays for the servers."""
    problem, solution = found.problem, found.solution
    rotation = codec.round_matrix(solution.rotation, _rotation_rounding(found))
    components, flipped = linalg.final_components(solution.basis, rotation.values), []
    if found.earlier is not None:
        flipped = earlier.flipped(components, found.earlier)
        components[flipped] *= -1
    step = pb.Keep(task=name or found.name, rotation=rotation.message, flipped=flipped)
    basis = solution.unsent or HELD_BASIS
    step.arrays["components"].CopyFrom(basis)
    mean = np.zeros(problem.d)
    if solution.mean is not None:
        step.arrays["mean"].slot, mean = MEAN_SLOT, solution.mean
    elif found.mean is not None:
        step.arrays["mean"].fine.CopyFrom(found.mean)
        mean = codec.decode_fine(found.mean)
    if problem.task.scale:
        step.arrays["scale"].value.CopyFrom(codec.encode(found.scale))
    for key, array in (extra or {}).items():
        step.arrays[key].value.CopyFrom(codec.encode(array))
    yield from problem.run.ask("keep", step, pb.Done, last=last)
    sent = {"components": components, "mean": mean, "scale": found.scale, **(extra or {})}
    problem.run.broadcast = {key: sent[key] for key in step.arrays}
    return {
        "components": components,
        "mean": mean,
        "scale": found.scale,
        "singular_values": np.array(found.facts["singular_values"]),
    }


def _rotation_rounding(found: Decomposition) -> Rounding:
    """Fine enough that no component takes on a visible part of a larger one's variance."""
    problem, values = found.problem, found.solution.values
    asked = planner.asked_for(problem.task)
    spread = values[-1] / (values[0] or 1)
    error = (1e-5 if asked and asked.is_accurate else 0.01) * problem.eps * spread
    finest = math.radians(min(found.facts["component_angles"]))
    error = min(error, _ANGLE_PART * finest / math.sqrt(problem.k))
    reserved = keep_bytes(problem, found.mean, found.scale)
    room = problem.run.remaining - reserved + 2.5 * problem.s * problem.k**2
    return problem.rounding(error, max_bytes=room)


def _score_variance(found: Decomposition, arrays: dict[str, Array], means: Array) -> dict[str, Any]:
    """As scikit-learn's TruncatedSVD has it: about the scores' mean, and divided by n."""
    n = found.problem.n
    offset = (means - arrays["mean"]) / arrays["scale"]
    squares = arrays["singular_values"] ** 2 / n
    variances = (squares - (arrays["components"] @ offset) ** 2).clip(0)
    outside = linalg.energy(linalg.project_out(offset, arrays["components"]))
    total = variances.sum() + max(found.solution.residual / n - outside, 0)
    return {
        "score_variance": variances.tolist(),
        "score_variance_ratio": (variances / (total or 1)).tolist(),
    }


def _note_dominant_column(found: Decomposition, components: Array) -> None:
    """Such a result says more about one column's units than about the data."""
    problem, ratios = found.problem, found.facts["explained_variance_ratio"]
    columns, is_centred = problem.layout.columns, problem.task.centre
    parts = np.einsum("i,ij,ij->j", np.asarray(ratios), components, components)
    top = int(parts.argmax())
    if len(parts) < _FEWEST_COLUMNS or parts[top] < _NEARLY_ALL:
        return
    problem.run.note(
        f"column {repr(columns[top]) if columns else top + 1} carries "
        f"{min(int(100 * parts[top]), 99)}% or more of the "
        f"{'variance' if is_centred else 'sum of squares'}; if it is an id, pass {opt.row_id} or "
        f"{opt.drop}; if it has a code for gaps, {opt.missing_words}; if it has larger units, "
        f"{opt.scale}"
    )
