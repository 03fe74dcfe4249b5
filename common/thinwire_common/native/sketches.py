"""Calls sketches.c, for sparse sign sketches that sketch.py has checked."""

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.native import library
from thinwire_common.native.operands import Operands
from thinwire_common.v1.matrix_pb2 import Sketch


def entries(sketch: Sketch, keys: Array) -> tuple[Array, Array]:
    count = sketch.nonzeros * len(keys)
    rows, signs = np.empty(count, np.int32), np.empty(count, np.int8)
    library.call("sketch_entries", *_arguments(sketch, keys), rows, signs)
    return rows, signs


def products(sketch: Sketch, keys: Array, operands: Operands) -> tuple[Array, Array]:
    """With the sketch's transpose, which has a row for each key."""
    library.call("sketch_products", *_arguments(sketch, keys), *operands.arguments())
    return operands.results()


def _arguments(sketch: Sketch, keys: Array) -> tuple[int, int, int, Array, int]:
    return sketch.seed, sketch.size, sketch.nonzeros, library.packed(keys, np.int64), len(keys)
