"""Rounds a matrix to the coarsest step that its error budget allows."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array, Precision
from thinwire_common.errors import CorruptError, InputError, LimitError
from thinwire_common.native import copying, library
from thinwire_common.native import rounding as native_rounding
from thinwire_common.numerics.compact import Compact
from thinwire_common.v1.core_steps_pb2 import FineVector
from thinwire_common.v1.matrix_pb2 import Matrix, Rounding
from thinwire_common.wire.codec import matrix
from thinwire_common.wire.codec.matrix import STEPS_AN_OCTAVE

# Past this many steps, rounding saves nothing over sending the floats.
_MOST_STEPS = 2.0**52
_MOST_SINGLE_STEPS = 40_000
# With this fraction of entries rounding to something, the uniform theory holds.
_CROWDED = 0.9
_CACHED = 1 << 16
_MOST_WIDENING = 6 * STEPS_AN_OCTAVE


@dataclass(frozen=True)
class Rounded:
    message: Matrix
    _decode: Callable[[Precision], Compact]

    @functools.cached_property
    def compact(self) -> Compact:
        """What the receiver will decode."""
        return self._decode(np.float64)

    @functools.cached_property
    def values(self) -> Array:
        return self.compact.spread()

    def values_in(self, dtype: Precision) -> Array:
        """`values` converted, without the detour through doubles."""
        return self._decode(dtype).spread().astype(dtype, copy=False)


def round_matrix(values: Array, rounding: Rounding) -> Rounded:
    """Meet `rounding.errors` in the mean square, unless `rounding.max_bytes` forbids it."""
    values = np.atleast_2d(values)
    errors = rounding.errors[:]
    if len(errors) not in (0, 1, len(values)) or not all(0 <= error < math.inf for error in errors):
        raise InputError("a rounding needs one finite error for all rows, or one for each")
    if not errors or not values.size:
        return _lossless(values)
    values = values if values.dtype.kind == "f" else values.astype(np.float64)
    if rounding.relative:
        size = math.sqrt(np.mean(np.square(values, dtype=np.float64)))
        errors = [error * size for error in errors]
    if rounding.largest_step > 0:
        errors = [min(error, rounding.largest_step / 12**0.5) for error in errors]
    scaling = _in_single(values, errors) or _in_double(values, errors, bool(rounding.max_bytes))
    if scaling is None:
        return _lossless(values)
    scaled, exponents = scaling
    widening = 0 if rounding.dither_seed else _widening(scaled)
    if 0 < rounding.largest_step < np.inf:
        room = STEPS_AN_OCTAVE * np.log2(rounding.largest_step) - exponents.max()
        widening = min(widening, max(int(room), 0))
    rounded = _round(scaled, exponents, widening, rounding.dither_seed)
    if rounding.max_bytes and rounded.message.ByteSize() > rounding.max_bytes:
        return _squeeze(scaled, exponents, rounding)
    return rounded


def dithered_errors(errors: Array) -> Array:
    """The errors that dithered rounding really makes when asked for these: steps lie on a grid."""
    return np.asarray(matrix.steps(_exponents(errors))[:, 0] / 12**0.5)


def encode_fine(values: Array, errors: Array | float) -> FineVector:
    """Round each entry on its own, by at most its error. An error of 0 keeps the entry."""
    values = np.asarray(values, np.float64)
    if not np.any(errors):
        return FineVector(values=matrix.encode(values))
    mantissas, powers = np.frexp(values)
    lowest_bits = (mantissas * 2.0**53).astype(np.int64)
    exact = powers - 54 + np.frexp((lowest_bits & -lowest_bits).astype(np.float64))[1]
    allowed = np.frexp(np.broadcast_to(errors, values.shape))[1]
    # Few distinct exponents cost less to send than the odd bit that they waste.
    allowed -= allowed % 2
    exact = np.where(values == 0, -1, exact - (exact + 1) % 2)
    exponents = np.where((np.asarray(errors) > 0) & (allowed > powers - 53), allowed, exact)
    integers = np.rint(np.ldexp(values, -exponents)).astype(np.int64)
    changes = np.diff(exponents, prepend=0)
    return FineVector(values=matrix.encode(integers), exponents=matrix.encode(changes))


def decode_fine(message: FineVector, length: int | None = None) -> Array:
    values = matrix.decode(message.values, (1, length))[0].astype(np.float64)
    if not message.HasField("exponents"):
        return np.asarray(values)
    with np.errstate(over="ignore"):
        values = np.ldexp(values, _fine_exponents(message))
    if not np.isfinite(values).all():
        raise CorruptError("a vector holds infinity")
    return np.asarray(values)


def fine_errors(message: FineVector) -> Array:
    """The most by which each entry was rounded."""
    if not message.HasField("exponents"):
        return np.zeros(message.values.columns)
    exponents = _fine_exponents(message)
    return np.where(exponents % 2, 0, np.ldexp(0.5, exponents))


def _fine_exponents(message: FineVector) -> Array:
    changes = matrix.decode(message.exponents, (1, message.values.columns))[0]
    return np.cumsum(changes.astype(np.float64)).clip(-1200, 1000).astype(np.int32)


def _lossless(values: Array) -> Rounded:
    return Rounded(matrix.encode(values), lambda _: matrix.compact_part(values, skip_empty=False))


def _in_single(values: Array, errors: list[float]) -> tuple[Array, Array] | None:
    """The values in steps, and the steps' exponents, if a float's own rounding is far finer."""
    if not all(1e-30 < error < 1e30 for error in errors):
        return None
    exponents, scaled = _exponents(np.array(errors)), np.empty(values.shape, np.float32)
    if values.dtype != np.float32 or not values.flags.c_contiguous:
        copying.copy(values, scaled)
        values = scaled
    with np.errstate(over="ignore"):
        np.divide(values, matrix.steps(exponents).astype(np.float32), out=scaled)
    fits = scaled.min() > -_MOST_SINGLE_STEPS and scaled.max() < _MOST_SINGLE_STEPS
    return (scaled, exponents) if fits else None


def _in_double(values: Array, errors: list[float], must: bool) -> tuple[Array, Array] | None:
    """Likewise, unless rounding is impossible or would save nothing."""
    axis = 1 if len(errors) > 1 else None
    finest = np.maximum(values.max(axis), -values.min(axis)).astype(np.float64) / _MOST_STEPS
    if not np.isfinite(np.append(errors, finest)).all():
        return None
    if np.any(errors <= finest) and not must:
        return None
    exponents = _exponents(np.maximum(errors, np.maximum(finest, 1e-290)))
    return np.divide(values, matrix.steps(exponents), dtype=np.float64, order="C"), exponents


def _exponents(errors: Array) -> Array:
    """Uniform rounding has a mean squared error of step^2 / 12."""
    return np.asarray(np.floor(STEPS_AN_OCTAVE * np.log2(errors * 12**0.5)), np.int64)


def _widening(scaled: Array) -> int:
    """How much coarser than uniform theory the step can be: entries near zero lose little."""
    if scaled.dtype == np.float32 and library.is_loaded():
        return native_rounding.widening(scaled, int(_CROWDED * scaled.size), _MOST_WIDENING)
    flat = scaled.ravel()
    parts = [_split(flat[start : start + _CACHED]) for start in range(0, flat.size, _CACHED)]
    large = np.concatenate([part[0] for part in parts])
    if len(large) > _CROWDED * flat.size:
        return 0
    room = flat.size / 12 - sum(part[1] for part in parts)

    def fits(widening: int) -> bool:
        factor = 2.0 ** (widening / STEPS_AN_OCTAVE)
        ratio = large / factor
        ratio -= np.rint(ratio)
        return bool(float(ratio @ ratio) * factor**2 <= room)

    low, high = 0, _MOST_WIDENING if fits(1) else 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if fits(middle) else (low, middle)
    return low


def _split(values: Array) -> tuple[Array, float]:
    """The magnitudes that do not round to zero, and the energy of those that do."""
    small = np.abs(values)
    places = np.flatnonzero(small >= 0.5)
    large, small[places] = small[places], 0
    return large, float(small @ small)


def _round(scaled: Array, exponents: Array, widening: int, seed: int) -> Rounded:
    """With a seed, the error is uniform and independent of the values: subtractive dither."""
    integers = matrix.quantised(scaled, 2.0 ** (-widening / STEPS_AN_OCTAVE), seed)
    message = matrix.pack(integers, Matrix.KIND_ROUNDED)
    message.step_exponents.extend((exponents + widening).tolist())
    message.dither_seed = seed

    def decode(dtype: Precision) -> Compact:
        compact = matrix.compact_part(integers, skip_empty=not seed)
        values = matrix.dequantised(compact.values, exponents + widening, seed, dtype)
        return Compact(values, compact.columns, compact.width)

    return Rounded(message, decode)


def _squeeze(scaled: Array, exponents: Array, rounding: Rounding) -> Rounded:
    """The finest rounding that fits, by bisection."""
    low, high = 0, int(STEPS_AN_OCTAVE * (np.log2(max(float(np.abs(scaled).max()), 1)) + 18))
    best = _round(scaled, exponents, high, rounding.dither_seed)
    if best.message.ByteSize() > rounding.max_bytes:
        raise LimitError(limits.BUDGET_TOO_SMALL)
    while high - low > 1:
        middle = (low + high) // 2
        trial = _round(scaled, exponents, middle, rounding.dither_seed)
        if trial.message.ByteSize() <= rounding.max_bytes:
            best, high = trial, middle
        else:
            low = middle
    return best
