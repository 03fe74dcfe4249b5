"""An estimator's parameters: declared once, and checked when they are used."""

import dataclasses
import inspect
import math
import numbers
import secrets
from typing import Any, TypeVar, dataclass_transform

import numpy as np

from thinwire_common.errors import InputError

T = TypeVar("T", bound=type[Any])


@dataclass_transform(eq_default=False)
def with_parameters(cls: T) -> T:
    """Writes `__init__` from the class's annotations, as for a dataclass.

    The dataclass is a stand-in. Dask would copy and hash a real one by its fields alone, without
    what was fitted.
    """
    names = inspect.get_annotations(cls)
    body = {name: vars(cls)[name] for name in names if name in vars(cls)}
    base = getattr(cls, "_stand_in", object)
    stand_in: Any = type(cls.__name__, (base,), body | {"__annotations__": names})
    cls._stand_in = dataclasses.dataclass(stand_in)
    cls.__init__ = stand_in.__init__
    return cls


def whole_number(name: str, value: Any, least: int = 1, bits: int = 31) -> int:
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (is_whole and least <= value < 1 << bits):
        raise InputError(f"{name} must be a whole number from {least} to 2^{bits}, not {value!r}")
    return int(value)


def optional(name: str, value: Any) -> int:
    """None travels as 0."""
    return 0 if value is None else whole_number(name, value)


def real_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def as_seed(random_state: Any) -> int | None:
    """None stays None, and the run draws a seed."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(1 << 31))
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(1 << 31))
    return None if random_state is None else whole_number("random_state", random_state, 0, 63)


def drawn_seed(random_state: Any) -> int:
    """For work that is done here, with no run to draw a seed."""
    seed = as_seed(random_state)
    return secrets.randbits(32) if seed is None else seed
