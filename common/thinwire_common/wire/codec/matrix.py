"""Whole matrices as chunks of coded integers."""

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array, Precision
from thinwire_common.errors import CorruptError, InputError
from thinwire_common.native import library, rounding
from thinwire_common.numerics import hashing
from thinwire_common.numerics.compact import Compact
from thinwire_common.v1.matrix_pb2 import Chunk, Matrix
from thinwire_common.wire.codec import modelled
from thinwire_common.wire.codec.planes import decode_planes, encode_planes

STEPS_AN_OCTAVE = 8
_CHUNK_ENTRIES = 1 << 20
_WORTH_MODELLING = 256
_LARGEST_EXPONENT = 1000 * STEPS_AN_OCTAVE
_SAFE_EXPONENT = 950 * STEPS_AN_OCTAVE  # no 64-bit integer overflows with a step below this


def encode(values: Array) -> Matrix:
    """Without loss. Integers stay integers, of any width; a vector becomes one row."""
    values = np.atleast_2d(values)
    if values.dtype.kind == "f":
        if not np.isfinite(values).all():
            raise InputError("the data's values are so large that a result overflowed")
        return pack(values.astype(np.float64).view(np.int64), Matrix.KIND_FLOATS)
    if values.dtype == np.uint64:
        values = values.astype(object)
    return pack(values if values.dtype == object else values.astype(np.int64), Matrix.KIND_INTEGERS)


def pack(integers: Array, kind: Matrix.Kind.ValueType) -> Matrix:
    rows, columns = integers.shape
    limits.check_shape(rows, columns)
    wide = integers.T if rows > columns else integers
    chunks = [_encode_chunk(wide[:, span]) for span in _spans(*wide.shape)]
    return Matrix(rows=rows, columns=columns, kind=kind, chunks=chunks)


def decode(message: Matrix, shape: tuple[int | None, int | None] = (None, None)) -> Array:
    """Integers come as int64, or as Python integers if wider; all else as float64.

    A side given in `shape` must match.
    """
    return decode_compact(message, shape, skip_empty=False).values


def decode_compact(
    message: Matrix,
    shape: tuple[int | None, int | None] = (None, None),
    skip_empty: bool = True,
    dtype: Precision = np.float64,
) -> Compact:
    """As `decode`, without the columns that are all zeros where those are many.

    A rounded matrix comes in `dtype`, as if it had been converted afterwards.
    """
    actual = (message.rows, message.columns)
    if any(want not in (None, have) for want, have in zip(shape, actual, strict=True)):
        raise CorruptError(f"a matrix of shape {actual} came where {shape} was expected")
    with limits.memory_for(f"a matrix of shape {actual}"):
        integers = _unpack(message)
        compact = compact_part(integers, skip_empty and not message.dither_seed)
        return Compact(_values(message, compact.values, dtype), compact.columns, compact.width)


def compact_part(integers: Array, skip_empty: bool) -> Compact:
    return Compact.of(integers) if skip_empty else Compact(integers, slice(None), integers.shape[1])


def _values(message: Matrix, integers: Array, dtype: Precision) -> Array:
    if message.kind == Matrix.KIND_INTEGERS:
        return integers if integers.dtype == object else integers.astype(np.int64, copy=False)
    if integers.dtype == object:
        raise CorruptError("a matrix of real numbers holds integers wider than 64 bits")
    if message.kind == Matrix.KIND_FLOATS:
        return _finite(integers.astype(np.int64, copy=False).view(np.float64))
    if message.kind == Matrix.KIND_ROUNDED:
        return _rounded_values(message, integers, dtype)
    raise CorruptError(f"a matrix is of the unknown kind {message.kind}")


def steps(exponents: Array) -> Array:
    """A column of steps, to multiply rows by."""
    return np.asarray(np.exp2(exponents / STEPS_AN_OCTAVE))[:, None]


def quantised(scaled: Array, factor: float, seed: int) -> Array:
    """The integers nearest to scaled * factor, plus the seed's dither."""
    narrow = scaled.dtype == np.float32
    if narrow and library.is_loaded():
        return rounding.quantise(scaled, factor, seed)
    moved = scaled * factor
    if seed:
        moved += dither_of(seed, scaled.shape)
    return np.asarray(np.rint(moved, out=moved), np.int32 if narrow else np.int64)


def dequantised(
    integers: Array, exponents: Array, seed: int, dtype: Precision = np.float64
) -> Array:
    if integers.dtype == np.int32 and integers.size and library.is_loaded():
        return rounding.dequantise(integers, steps(exponents), seed, dtype)
    if seed and integers.size:
        integers = integers - dither_of(seed, integers.shape)
    with np.errstate(over="ignore"):
        return np.asarray(integers * steps(exponents), dtype)


def dither_energy(message: Matrix) -> float:
    """What dithered rounding adds to the squared norm, on average. The message must decode."""
    return step_energy(message) if message.dither_seed else 0.0


def step_energy(message: Matrix) -> float:
    """The energy of the rounding error, if the entries are spread over several steps."""
    exponents = message.step_exponents[:]
    if not (exponents and message.kind == Matrix.KIND_ROUNDED):
        return 0.0
    sizes = [2.0 ** (exponent / STEPS_AN_OCTAVE) for exponent in exponents]
    return sum(size * size for size in sizes) / len(sizes) * message.rows * message.columns / 12


def dither_of(seed: int, shape: tuple[int, ...]) -> Array:
    """Uniform on (-1/2, 1/2), at 16 bits an entry."""
    words = hashing.words(seed, np.arange(shape[0]), -(-shape[1] // 4))
    return np.asarray((words.astype("<u8").view("<i2")[:, : shape[1]] + 0.5) * 2.0**-16)


def _rounded_values(message: Matrix, integers: Array, dtype: Precision) -> Array:
    exponents = list(message.step_exponents)
    widest = max(map(abs, exponents), default=0)
    if len(exponents) not in (1, message.rows) or widest > _LARGEST_EXPONENT:
        raise CorruptError("a rounded matrix has impossible steps")
    values = dequantised(integers, np.array(exponents, np.int64), message.dither_seed, dtype)
    return values if widest < _SAFE_EXPONENT else _finite(values)


def _finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise CorruptError("a matrix holds NaN or infinity")
    return values


def _unpack(message: Matrix) -> Array:
    limits.check_shape(message.rows, message.columns)
    short, long = sorted((message.rows, message.columns))
    spans = _spans(short, long)
    if len(spans) != len(message.chunks):
        raise CorruptError(f"a matrix has {len(message.chunks)} chunks in place of {len(spans)}")
    widest = max((chunk.planes.width for chunk in message.chunks), default=0)
    if widest > 8:
        limits.check("the decompressed size", widest * short * long, limits.DECOMPRESSED_BYTES)
    if len(spans) == 1 and message.rows <= message.columns:
        return _decode_chunk(message.chunks[0], (short, long))
    narrow = all(chunk.HasField("modelled") for chunk in message.chunks)
    dtype = np.int32 if narrow else object if widest > 8 else np.int64
    integers = np.empty((message.rows, message.columns), dtype)
    wide = integers.T if message.rows > message.columns else integers
    for chunk, span in zip(message.chunks, spans, strict=True):
        wide[:, span] = _decode_chunk(chunk, (short, span.stop - span.start))
    return integers


def _spans(short: int, long: int) -> list[slice]:
    if short == 0:
        return []
    width = _CHUNK_ENTRIES // short
    return [slice(start, min(start + width, long)) for start in range(0, long, width)]


def _encode_chunk(integers: Array) -> Chunk:
    if integers.size >= _WORTH_MODELLING:
        low, high = int(integers.min()), int(integers.max())
        if low < high and max(-low, high) < modelled.LARGEST:
            return Chunk(modelled=modelled.encode_modelled(integers))
    return Chunk(planes=encode_planes(integers.ravel()))


def _decode_chunk(chunk: Chunk, shape: tuple[int, int]) -> Array:
    if chunk.HasField("modelled"):
        return modelled.decode_modelled(chunk.modelled, shape)
    if chunk.HasField("planes"):
        return decode_planes(chunk.planes, shape[0] * shape[1]).reshape(shape)
    raise CorruptError("a chunk of a matrix is empty")
