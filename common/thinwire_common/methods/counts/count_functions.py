"""The functions f that can be summed over keys, by name. Values are logarithms, so none overflows.

The slope of ln f against ln x bounds what pooling can do. If it lies in [l, L], then for counts
a_t with total A, (a_t/A)^L <= f(a_t)/f(A) <= (a_t/A)^l. So on s servers the gain
f(A) / sum_t f(a_t) lies between min(1, s^(l-1)) and max(1, s^(L-1)).
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError

ENTRY_POINTS = "thinwire.functions"
STEEPEST = 1000
_PROBES = 2.0 ** (np.arange(-20, 81) / 2)


@dataclass(frozen=True)
class CountFunction:
    """A non-decreasing f with f(0) = 0."""

    log_positive: Callable[[Array], Array]  # ln f, for positive counts only
    slopes: tuple[float, float]
    # Where f is zero on small counts, keys are drawn by this upper bound, and `slopes` are its own.
    log_stand_in: Callable[[Array], Array] | None = None
    power: float | None = None  # if f is x^power

    def log_values(self, counts: Array) -> Array:
        return _on_positive(self.log_positive, counts)

    def log_weights(self, counts: Array) -> Array:
        return _on_positive(self.log_stand_in or self.log_positive, counts)

    def log_gains(self, servers: int) -> tuple[float, float]:
        """The least and most that f(a key's total) / (the sum of its weights) can be."""
        least, most = ((slope - 1) * math.log(servers) for slope in self.slopes)
        return -math.inf if self.log_stand_in else min(least, 0), max(most, 0)

    def signature(self) -> float:
        return float(np.abs(self.log_weights(_PROBES)).sum() + sum(self.slopes))


def resolve(text: str) -> CountFunction:
    """The function that "NAME" or "NAME:A,B,..." stands for."""
    name, _, listed = text.partition(":")
    try:
        parameters = [float(item) for item in listed.split(",")] if listed else []
    except ValueError:
        parameters = [math.nan]
    if not all(map(math.isfinite, parameters)):
        raise InputError(f"the parameters of the function {text!r} must be finite numbers")
    if name not in _BUILT_IN:
        return _plug_in(name, parameters)
    build, usage = _BUILT_IN[name]
    if (function := build(parameters)) is None:
        raise InputError(f"the function {text!r} is not usable; write {usage}")
    return function


def log_sum(logs: Array) -> Array:
    """ln sum exp along the last axis. SciPy's is slow to import and to call."""
    top = logs.max(-1, keepdims=True, initial=-np.inf)
    top[np.isinf(top)] = 0
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(np.exp(logs - top).sum(-1)) + top.squeeze(-1))


def _on_positive(log_positive: Callable[[Array], Array], counts: Array) -> Array:
    logs = np.full(counts.shape, -np.inf)
    positive = counts > 0
    logs[positive] = log_positive(counts[positive].astype(np.float64, copy=False))
    return logs


def _power(parameters: list[float]) -> CountFunction | None:
    if len(parameters) != 1 or not 0 <= (power := parameters[0]) <= STEEPEST:
        return None
    return CountFunction(lambda x: power * np.log(x), (power, power), power=power)


def _huber(parameters: list[float]) -> CountFunction | None:
    if len(parameters) > 1 or (bend := parameters[0] if parameters else 1.0) <= 0:
        return None

    def log_positive(x: Array) -> Array:
        low = np.minimum(x, bend)
        return np.asarray(np.log(low) + np.log(x - low / 2))

    return CountFunction(log_positive, (1, 2))


def _polynomial(parameters: list[float]) -> CountFunction | None:
    if not 0 < len(parameters) <= STEEPEST or min(parameters) < 0 or not any(parameters):
        return None
    terms = {power: math.log(factor) for power, factor in enumerate(parameters, 1) if factor}

    def log_positive(x: Array) -> Array:
        log_x = np.log(x)
        logs = (log_factor + power * log_x for power, log_factor in terms.items())
        return np.asarray(functools.reduce(np.logaddexp, logs))

    return CountFunction(log_positive, (min(terms), max(terms)))


def _xlog1p(parameters: list[float]) -> CountFunction | None:
    return None if parameters else CountFunction(lambda x: np.log(x) + np.log(np.log1p(x)), (1, 2))


def _binomial(parameters: list[float]) -> CountFunction | None:
    if len(parameters) != 1 or parameters[0] not in range(1, STEEPEST + 1):
        return None
    size = int(parameters[0])
    if size == 1:
        return _power([1])
    log_orders = math.lgamma(size + 1)

    def log_positive(x: Array) -> Array:
        return np.asarray(
            sum(_on_positive(np.log, x - taken) for taken in range(size)) - log_orders
        )

    return CountFunction(log_positive, (size, size), lambda x: size * np.log(x) - log_orders)


_BUILT_IN = {
    "power": (_power, f"a power from 0 to {STEEPEST}"),
    "huber": (_huber, "huber, or huber:D with D above 0"),
    "polynomial": (_polynomial, "polynomial:A,B,... for A x + B x^2 + ..., with none negative"),
    "xlog1p": (_xlog1p, "xlog1p, without parameters"),
    "binomial": (_binomial, f"binomial:R with a whole R from 1 to {STEEPEST}"),
}


def _plug_in(name: str, parameters: list[float]) -> CountFunction:
    from importlib.metadata import entry_points

    installed = entry_points(group=ENTRY_POINTS)
    if name not in installed.names:
        known = ", ".join(sorted({*_BUILT_IN, *installed.names}))
        raise InputError(f"no function named {name!r} is installed; there are {known}")
    try:
        values, least, steepest = installed[name].load()(*parameters)
        function = CountFunction(_logarithm(name, values), (float(least), float(steepest)))
        _check(function, float(values(np.zeros(1))[0]))
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"the function {name!r} is not usable: {error}") from error
    return function


def _logarithm(name: str, values: Callable[[Array], Any]) -> Callable[[Array], Array]:
    def log_positive(x: Array) -> Array:
        with np.errstate(all="ignore"):
            logs = np.log(np.asarray(values(x), np.float64))
        if logs.shape != x.shape or not np.isfinite(logs).all():
            raise InputError(
                f"the function {name!r} must give a positive, finite value for each positive count"
            )
        return logs

    return log_positive


def _check(function: CountFunction, at_zero: float) -> None:
    """The interval rests on the declared slopes, so they are tried before they are believed."""
    least, steepest = function.slopes
    if at_zero != 0:
        raise ValueError("f(0) must be 0, since a key that no site holds is never seen")
    if not 0 <= least <= steepest <= STEEPEST:
        raise ValueError(f"its two slopes must be in order, from 0 to {STEEPEST}")
    slopes = np.diff(function.log_values(_PROBES)) / np.diff(np.log(_PROBES))
    if slopes.min() < least - 1e-6 or slopes.max() > steepest + 1e-6:
        raise ValueError(
            f"it declares slopes from {least:g} to {steepest:g}, but has slopes from "
            f"{slopes.min():.6g} to {slopes.max():.6g}"
        )
