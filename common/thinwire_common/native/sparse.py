"""Calls sparse.c."""

import numpy as np
import scipy.sparse as sp

from thinwire_common.arrays import Array, Block
from thinwire_common.native import library
from thinwire_common.native.operands import Operands

# Operands are widened to 16 vectors, which for fewer costs more than native code saves.
_LEAST_VECTORS = 4


def suits(matrix: Block, vectors: int = _LEAST_VECTORS) -> bool:
    return (
        library.is_loaded()
        and vectors >= _LEAST_VECTORS
        and sp.issparse(matrix)
        and matrix.format in ("csr", "csc")
        and matrix.dtype == np.float32
        and max(*matrix.shape, matrix.nnz) < 1 << 31
    )


def parts(matrix: Block) -> tuple[Array, Array, Array]:
    starts, places = (library.packed(x, np.int32) for x in (matrix.indptr, matrix.indices))
    return starts, places, library.packed(matrix.data, np.float32)


def products(matrix: Block, operands: Operands) -> tuple[Array, Array]:
    """Of a CSR matrix."""
    library.call("sparse_products", len(matrix.indptr) - 1, *parts(matrix), *operands.arguments())
    return operands.results()
