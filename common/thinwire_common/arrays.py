"""The kinds of array that pass between modules, and the way from a block to a NumPy array."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array: TypeAlias = NDArray[Any]
Precision: TypeAlias = type[np.floating[Any]]

# A NumPy array or a SciPy CSR array. SciPy ships no type information.
Block: TypeAlias = Any


def dense(block: Block, dtype: DTypeLike | None = None) -> Array:
    """A block that is dense already, and of that type, is not copied."""
    is_sparse = hasattr(type(block), "toarray")  # asking SciPy would mean importing it
    return np.asarray(block.toarray() if is_sparse else block, dtype)
