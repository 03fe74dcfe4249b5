"""Asking for accurate components, and what to say when they are not."""

import numbers
import os
from typing import Any

from thinwire.models.components import TASKS, Components
from thinwire.models.loading import damage_named
from thinwire.models.model_file import read_model
from thinwire.runs.result import Result, RunReport
from thinwire.text import degrees
from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_common.v1.low_rank_pb2 import EarlierModel, LowRankTask
from thinwire_common.wire import codec

# In degrees. A rougher component's loadings differ visibly from the true one's.
_ROUGH = 10


def ask_for_components(task: LowRankTask, angle: Any, start: Any, chose_eps: bool) -> None:
    """`start` is None, a model's path, or its result."""
    if angle is not None:
        if (
            isinstance(angle, bool)
            or not isinstance(angle, numbers.Real)
            or not 0 < float(angle) <= 90
        ):
            raise InputError(f"the angle must be above 0 and at most 90 degrees, not {angle!r}")
        task.angle = float(angle)
    is_open = not (chose_eps or task.angle or task.certify)
    if start is not None:
        earlier, earlier_angle = _earlier_model(start)
        task.start.CopyFrom(earlier)
        if is_open:  # a refreshed model should be no rougher than it was
            task.angle = earlier_angle
    task.accuracy_is_open = is_open and not task.angle


def roughness_advice(
    task: LowRankTask, max_bytes: int | None, report: RunReport, remedy: str
) -> str | None:
    """One line, if the user chose no accuracy and a component is rough."""
    angles = getattr(report, "component_angles", [])
    rough = [index for index, angle in enumerate(angles) if angle > _ROUGH]
    if not rough or not task.accuracy_is_open or max_bytes or report.angle:
        return None
    if report.partition == "sum" and "entrywise" in report.preparation:
        # Python cannot tell 0.01 from its default, so the example must be another value.
        remedy = f"a smaller {opt.eps} than this run's {report.eps:g}, which reveals more rows"
        remedy += ", such as 0.009 (in Python, 0.01 counts as not given)"
    worst = max(rough, key=angles.__getitem__)
    others = f", and {len(rough) - 1} more over {degrees(_ROUGH)}" * (len(rough) > 1)
    return (
        f"component {worst + 1} may be {degrees(angles[worst])} from the true one{others}; "
        f"to read components one by one, give {remedy}"
    )


def _earlier_model(start: Any) -> tuple[EarlierModel, float]:
    """And the angle that it was fitted to, or 0."""
    if not isinstance(start, Result | str | os.PathLike):
        raise InputError(f"start is a model's path, or a fitted PCA or TruncatedSVD; not {start!r}")
    name = "the model to start from" if isinstance(start, Result) else start
    result = start if isinstance(start, Result) else read_model(start)
    if result.task not in TASKS:
        raise InputError(f"a run starts from a pca or svd model, and {name} is of {result.task!r}")
    with damage_named(name):
        model = Components.of(result)
    columns = codec.encode_labels(model.columns) if model.columns else None
    angle = getattr(result.run, "angle", None)
    earlier = EarlierModel(components=codec.encode(model.vectors), columns=columns)
    return earlier, float(angle) if isinstance(angle, float | int) and 0 < angle <= 90 else 0.0
