"""Whole matrices as chunks of coded integers."""

import numpy as np

from thinwire_common import hashing, limits
from thinwire_common.arrays import Array
from thinwire_common.codec import modelled
from thinwire_common.codec.planes import decode_planes, encode_planes
from thinwire_common.errors import CorruptError, InputError
from thinwire_common.v1.matrix_pb2 import Chunk, Matrix

STEPS_AN_OCTAVE = 8
_CHUNK_ENTRIES = 1 << 20
_WORTH_MODELLING = 256
_LARGEST_EXPONENT = 1000 * STEPS_AN_OCTAVE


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
    actual = (message.rows, message.columns)
    if any(want not in (None, have) for want, have in zip(shape, actual, strict=True)):
        raise CorruptError(f"a matrix of shape {actual} came where {shape} was expected")
    with limits.memory_for(f"a matrix of shape {actual}"):
        return _values(message, _unpack(message))


def _values(message: Matrix, integers: Array) -> Array:
    if message.kind == Matrix.KIND_INTEGERS:
        return integers if integers.dtype == object else integers.astype(np.int64, copy=False)
    if integers.dtype == object:
        raise CorruptError("a matrix of real numbers holds integers wider than 64 bits")
    if message.kind == Matrix.KIND_FLOATS:
        values = integers.astype(np.int64, copy=False).view(np.float64)
    elif message.kind == Matrix.KIND_ROUNDED:
        values = _rounded_values(message, integers)
    else:
        raise CorruptError(f"a matrix is of the unknown kind {message.kind}")
    if not np.isfinite(values).all():
        raise CorruptError("a matrix holds NaN or infinity")
    return values


def steps(exponents: Array) -> Array:
    """A column of steps, to multiply rows by."""
    return np.asarray(np.exp2(exponents / STEPS_AN_OCTAVE))[:, None]


def dither(seed: int, shape: tuple[int, ...]) -> Array:
    """Uniform on (-1/2, 1/2), at 16 bits an entry."""
    words = hashing.words(seed, np.arange(shape[0]), -(-shape[1] // 4))
    return np.asarray((words.astype("<u8").view("<i2")[:, : shape[1]] + 0.5) * 2.0**-16)


def _rounded_values(message: Matrix, integers: Array) -> Array:
    exponents = np.array(message.step_exponents, np.int64)
    if len(exponents) not in (1, message.rows) or np.any(abs(exponents) > _LARGEST_EXPONENT):
        raise CorruptError("a rounded matrix has impossible steps")
    if message.dither_seed and integers.size:
        integers = integers - dither(message.dither_seed, integers.shape)
    with np.errstate(over="ignore"):
        return np.asarray(integers * steps(exponents))


def _unpack(message: Matrix) -> Array:
    limits.check_shape(message.rows, message.columns)
    short, long = sorted((message.rows, message.columns))
    spans = _spans(short, long)
    if len(spans) != len(message.chunks):
        raise CorruptError(f"a matrix has {len(message.chunks)} chunks in place of {len(spans)}")
    widest = max((chunk.planes.width for chunk in message.chunks), default=0)
    if widest > 8:
        limits.check("the decompressed size", widest * short * long, limits.DECOMPRESSED_BYTES)
    integers = np.empty((message.rows, message.columns), object if widest > 8 else np.int64)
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
