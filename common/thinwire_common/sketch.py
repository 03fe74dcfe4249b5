"""Rebuilds columns of a sketch from its description. Every sketch has E[S^T S] = I."""

import numpy as np
import scipy.sparse as sp

from thinwire_common import hashing, limits
from thinwire_common.arrays import Array, Block
from thinwire_common.errors import InputError
from thinwire_common.v1.matrix_pb2 import Sketch

NONZEROS = 4


def sparse_sign(size: int, seed: int) -> Sketch:
    """Costs O(nnz) to apply. One too short for its four bands is made dense."""
    kind = Sketch.KIND_SPARSE_SIGN if size >= 4 * NONZEROS else Sketch.KIND_DENSE_SIGN
    return Sketch(kind=kind, size=size, seed=seed)


def dense_sign(size: int, seed: int) -> Sketch:
    return Sketch(kind=Sketch.KIND_DENSE_SIGN, size=size, seed=seed)


def entry_size(sketch: Sketch) -> float:
    """The magnitude of every non-zero entry."""
    return float((NONZEROS if sketch.kind == Sketch.KIND_SPARSE_SIGN else sketch.size) ** -0.5)


def sign_columns(sketch: Sketch, keys: Array) -> Block:
    """The columns named by `keys`, with entries of +-1: sparse (CSC) or dense."""
    limits.check("the sketch size", sketch.size, limits.SKETCH_SIZE)
    if sketch.kind == Sketch.KIND_DENSE_SIGN and sketch.size > 0:
        limits.check_shape(sketch.size, len(keys))
        return hashing.signs(sketch.seed, keys, sketch.size).T
    if sketch.kind != Sketch.KIND_SPARSE_SIGN or sketch.size < NONZEROS:
        raise InputError(f"there is no sketch of kind {sketch.kind} and size {sketch.size}")
    # One entry in each quarter of the rows, so that a column's entries never collide.
    edges = np.arange(NONZEROS + 1, dtype=np.uint64) * np.uint64(sketch.size) // np.uint64(NONZEROS)
    words = hashing.words(sketch.seed, keys, NONZEROS)
    rows = edges[:-1] + ((words >> np.uint64(32)) * np.diff(edges) >> np.uint64(32))
    values = 1 - 2 * (words.astype(np.int8) & 1)
    starts = np.arange(0, NONZEROS * len(keys) + 1, NONZEROS, dtype=np.int32)
    shape = (sketch.size, len(keys))
    return sp.csc_array((values.ravel(), rows.astype(np.int32).ravel(), starts), shape=shape)


def columns(sketch: Sketch, keys: Array, dtype: type[np.floating] = np.float64) -> Block:
    """The columns named by `keys`."""
    return sign_columns(sketch, keys).astype(dtype) * dtype(entry_size(sketch))
