"""A run's model at a site: the part that its steps left, and the whole once the rest arrives."""

import json
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.net import events
from thinwire_common.numerics import linalg
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.wire import codec

# A task's or a member's name stands in a file's name, or in an archive's.
_WORD = re.compile(r"[A-Za-z][A-Za-z0-9_-]{0,63}")
_LONGEST_PROBLEM = 200


@dataclass(frozen=True)
class Model:
    """What the final broadcast left."""

    received: dict[str, Array] = field(default_factory=dict)
    rotation: Array | None = None  # turns the received components into the model's
    flipped: tuple[int, ...] = ()

    @property
    def arrays(self) -> dict[str, Array]:
        if self.rotation is None:
            return self.received
        components = linalg.final_components(
            self.received["components"], self.rotation, self.flipped
        )
        return self.received | {"components": components}


@dataclass(frozen=True)
class WholeModel:
    dataset: str
    run: int
    task: str
    arrays: dict[str, Array]
    labels: dict[str, list[str]]
    report: dict[str, Any]


Keeper = Callable[[WholeModel], None]


@dataclass(frozen=True)
class Remains:
    """All that a site needs of a run to put its model together."""

    keeper: Keeper
    dataset: str
    run: int
    model: Model
    columns: list[str] | None

    def complete(self, step: pb.KeepModel) -> pb.ModelKept:
        """The answer stands without the site's copy, so a failure here fails no run."""
        try:
            self.keeper(self._whole(step))
        except InputError as error:
            events.emit("model_not_kept", run=f"{self.run:016x}", error=str(error))
            return pb.ModelKept(problem=ascii(str(error))[1:-1][-_LONGEST_PROBLEM:])
        return pb.ModelKept()

    def _whole(self, step: pb.KeepModel) -> WholeModel:
        if not all(map(_WORD.fullmatch, [step.task, *step.arrays, *step.labels])):
            raise InputError("the model's task, or one of its members, has no plain name")
        held = self.model.arrays
        arrays = {name: _array(step.arrays[name], held.get(name)) for name in sorted(step.arrays)}
        labels = {name: self._labels(step.labels[name]) for name in sorted(step.labels)}
        try:
            (text,) = codec.decode_labels(step.report)
            report = dict(json.loads(text))
        except (ValueError, TypeError, RecursionError) as error:
            raise InputError("the model's report is not a JSON object") from error
        return WholeModel(self.dataset, self.run, step.task, arrays, labels, report)

    def _labels(self, sent: pb.ModelLabels) -> list[str]:
        texts = codec.decode_labels(sent.texts) if sent.HasField("texts") else self.columns
        if texts is None:
            raise InputError("the model takes this site's column names, and it has none")
        limits.check_shape(len(texts), max(map(len, texts), default=0))  # a file pads them all
        return texts


def _array(sent: pb.ModelArray, held: Array | None) -> Array:
    if sent.HasField("values"):
        values = codec.decode(sent.values)
    elif held is not None:
        values = held.astype(np.float64)
    else:
        raise InputError("the model takes an array that the run did not leave here")
    if len(sent.shape) > 2 or values.size != math.prod(sent.shape) or values.dtype == object:
        raise InputError("an array of the model does not fit its shape")
    limits.check("a side of the model's array", max(sent.shape, default=0), limits.DIMENSION)
    return values.reshape(tuple(sent.shape))
