"""A statistic's arguments on the wire. Their annotations say what a site takes them for."""

import math
import types
import typing
from collections.abc import Mapping
from typing import Annotated, Any, TypeAlias

import numpy as np
from google.protobuf.message import DecodeError, Message

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.v1.core_steps_pb2 import Argument, Pool
from thinwire_common.wire import codec
from thinwire_data.sums.declaration import COLUMNS, Statistic

# Its last axis runs along the columns, and each site is sent its own.
ByColumn: TypeAlias = Annotated[Array, COLUMNS]

_FIELDS = {bool: "truth", int: "whole", float: "number", str: "text", list[str]: "labels"}


def completed(statistic: Statistic, given: Mapping[str, Any]) -> dict[str, Any]:
    """With the defaults, in the function's order."""
    assert given.keys() <= statistic.parameters.keys(), f"{statistic.name} takes other arguments"
    return {name: given.get(name, own.default) for name, own in statistic.parameters.items()}


def to_step(statistic: Statistic, arguments: Mapping[str, Any], own: slice = slice(None)) -> Pool:
    """For a share that has the columns `own`."""
    step = Pool(statistic=statistic.name)
    for name, value in completed(statistic, arguments).items():
        kind = _kind(statistic, name)
        if value is None:
            step.arguments.add()
        elif isinstance(value, Message):
            step.arguments.add(message=value.SerializeToString(deterministic=True))
        elif kind in _FIELDS:
            if kind(value) != value:
                raise _wrong_kind(statistic, name)
            value = codec.encode_labels(value) if isinstance(value, list) else kind(value)
            step.arguments.add(**{_FIELDS[kind]: value})
        else:
            field = "vector" if value.ndim == 1 else "matrix"
            step.arguments.add(
                **{field: codec.encode(value[..., own] if kind == ByColumn else value)}
            )
    return step


def from_step(statistic: Statistic, step: Pool) -> dict[str, Any]:
    if len(step.arguments) != len(statistic.parameters):
        raise InputError(f"{statistic.name} takes {len(statistic.parameters)} arguments")
    pairs = zip(statistic.parameters, step.arguments, strict=True)
    return {name: _value(statistic, name, argument) for name, argument in pairs}


def check_widths(statistic: Statistic, arguments: Mapping[str, Any], columns: int) -> None:
    for name, value in arguments.items():
        if value is not None and _kind(statistic, name) == ByColumn and value.shape[-1] != columns:
            raise InputError(f"the argument {name} of {statistic.name} does not fit the share")


def _value(statistic: Statistic, name: str, argument: Argument) -> Any:
    kind, field = _kind(statistic, name), argument.WhichOneof("value")
    if field is None and statistic.parameters[name].default is None:
        return None
    value: Any = field and getattr(argument, field)
    if field in ("vector", "matrix") and kind in (Array, ByColumn):
        array = codec.decode(value, (1 if field == "vector" else None, None))
        if array.dtype != object and np.isfinite(array).all():
            return array[0] if field == "vector" else array
    elif field == "message" and isinstance(kind, type) and issubclass(kind, Message):
        try:
            return kind.FromString(value)
        except DecodeError:
            pass
    elif field and field == _FIELDS.get(kind) and (kind is not float or math.isfinite(value)):
        return codec.decode_labels(value) if field == "labels" else value
    raise _wrong_kind(statistic, name)


def _wrong_kind(statistic: Statistic, name: str) -> InputError:
    return InputError(f"the argument {name} of {statistic.name} is not of the kind that it takes")


def _kind(statistic: Statistic, name: str) -> Any:
    """Without any `| None`."""
    kind = statistic.parameters[name].annotation
    is_union = typing.get_origin(kind) in (typing.Union, types.UnionType)
    return typing.get_args(kind)[0] if is_union else kind
