"""Rebuilds columns of a sketch from its description. Every sketch has E[S^T S] = I."""

import numpy as np
import scipy.sparse as sp

from thinwire_common import limits
from thinwire_common.arrays import Array, Block
from thinwire_common.errors import InputError
from thinwire_common.native import library
from thinwire_common.native.operands import Operands
from thinwire_common.numerics import hashing
from thinwire_common.v1.matrix_pb2 import Sketch

_MOST_NONZEROS = 64


def sparse_sign(size: int, seed: int, nonzeros: int = 8) -> Sketch:
    """Costs O(nnz) to apply. One too short to be sparse is made dense.

    Two heavy rows that meet in a band are mixed by 1 / nonzeros. With fewer than eight, that alone
    can cost a tenth of the residual.
    """
    if size < 4 * nonzeros:
        return dense_sign(size, seed)
    return Sketch(kind=Sketch.KIND_SPARSE_SIGN, size=size, seed=seed, nonzeros=nonzeros)


def dense_sign(size: int, seed: int) -> Sketch:
    return Sketch(kind=Sketch.KIND_DENSE_SIGN, size=size, seed=seed)


def columns(sketch: Sketch, keys: Array, dtype: type[np.floating] = np.float64) -> Block:
    """The columns named by `keys`: a CSC array, or a dense one."""
    count = sketch.nonzeros if sketch.kind == Sketch.KIND_SPARSE_SIGN else sketch.size
    return _build(sketch, keys, dtype(max(count, 1) ** -0.5))


def sign_columns(sketch: Sketch, keys: Array) -> Block:
    """The same with entries of +-1, for exact arithmetic."""
    return _build(sketch, keys, np.int8(1))


def times(sketch: Sketch, keys: Array, vectors: Array) -> Array:
    """S @ vectors, which have a row for each key."""
    if _suits_native_code(sketch, vectors):
        operands = Operands.backward((len(keys), sketch.size), vectors)
        return _native_products(sketch, keys, operands)[1]
    return np.asarray(columns(sketch, keys, vectors.dtype.type) @ vectors)


def transposed_times(sketch: Sketch, keys: Array, vectors: Array) -> Array:
    """S^T @ vectors, with a row for each key."""
    if _suits_native_code(sketch, vectors):
        operands = Operands.forward((len(keys), sketch.size), vectors, None, and_back=False)
        return _native_products(sketch, keys, operands)[0]
    return np.asarray(columns(sketch, keys, vectors.dtype.type).T @ vectors)


def _suits_native_code(sketch: Sketch, vectors: Array) -> bool:
    return library.is_loaded() and vectors.dtype == np.float32 and _is_sparse(sketch)


def _is_sparse(sketch: Sketch) -> bool:
    """Raises if it is no sketch at all."""
    size, count = sketch.size, sketch.nonzeros
    limits.check("the sketch size", size, limits.SKETCH_SIZE)
    if sketch.kind == Sketch.KIND_DENSE_SIGN and size > 0:
        return False
    if sketch.kind != Sketch.KIND_SPARSE_SIGN or not 0 < count <= min(size, _MOST_NONZEROS):
        raise InputError(f"no sketch is of kind {sketch.kind}, size {size} and density {count}")
    return True


def _build(sketch: Sketch, keys: Array, entry: np.number) -> Block:
    size, count = sketch.size, sketch.nonzeros
    if not _is_sparse(sketch):
        limits.check_shape(size, len(keys))
        return (hashing.signs(sketch.seed, keys, size) * entry).T
    limits.check_shape(count, len(keys))
    rows, signs = (_native_entries if library.is_loaded() else _entries)(sketch, keys)
    starts = np.arange(0, count * len(keys) + 1, count, dtype=np.int32)
    return sp.csc_array((signs * entry, rows, starts), (size, len(keys)))


def _entries(sketch: Sketch, keys: Array) -> tuple[Array, Array]:
    """For each key in turn, the row and the sign of its entry in each band."""
    count = sketch.nonzeros
    edges = np.arange(count + 1) * sketch.size // count
    halves = hashing.words(sketch.seed, keys, -(-count // 2)).astype("<u8").view("<u4")[:, :count]
    rows = edges[:-1] + (halves * np.diff(edges) >> 32)
    return rows.astype(np.int32).ravel(), (1 - 2 * (halves.astype(np.int8) & 1)).ravel()


def _native_entries(sketch: Sketch, keys: Array) -> tuple[Array, Array]:
    count = sketch.nonzeros * len(keys)
    rows, signs = np.empty(count, np.int32), np.empty(count, np.int8)
    _call("sketch_entries", sketch, keys, rows, signs)
    return rows, signs


def _native_products(sketch: Sketch, keys: Array, operands: Operands) -> tuple[Array, Array]:
    """With the sketch's transpose, which has a row for each key."""
    _call("sketch_products", sketch, keys, *operands.arguments())
    return operands.results()


def _call(name: str, sketch: Sketch, keys: Array, *more: object) -> None:
    """Into native/sketches.c, for a sparse sign sketch that has been checked."""
    keys = library.packed(keys, np.int64)
    library.call(name, sketch.seed, sketch.size, sketch.nonzeros, keys, len(keys), *more)
