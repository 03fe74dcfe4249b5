"""Names for the kinds of array that pass between modules."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

# A NumPy array or a SciPy CSR array. SciPy ships no type information.
Block: TypeAlias = Any
