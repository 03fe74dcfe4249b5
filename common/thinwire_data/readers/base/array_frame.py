"""What is common to the formats that hold a bare matrix."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from thinwire_common.arrays import Block, dense
from thinwire_common.errors import InputError
from thinwire_data.labels.names import listed_briefly
from thinwire_data.readers.base.column_choice import OWN_LABELS, ColumnChoice, Schema
from thinwire_data.readers.base.frame import Batch, number_dtype
from thinwire_data.readers.base.source import Source
from thinwire_data.table import Grid


@dataclass(frozen=True)
class ArrayFrame:
    source: Source
    shape: tuple[int, int]
    stored: np.dtype[Any]
    # Given a number of rows, yields the matrix in slices of at most that many.
    slices: Callable[[int], Iterator[Block]]
    is_on_disk: bool = True
    names: list[str] | None = None
    row_labels: list[str] | None = None
    grid: Grid | None = None
    units: str = ""
    is_transposed: bool = False  # by --transpose, so messages turn places back

    @classmethod
    def holding(cls, source: Source, matrix: Block) -> "ArrayFrame":
        shape = matrix_shape(matrix.shape, source.name)
        matrix = matrix.reshape(shape)

        def slices(rows: int) -> Iterator[Block]:
            for start in range(0, shape[0], rows):
                yield matrix if rows >= shape[0] else matrix[start : start + rows]
            if not shape[0]:
                yield matrix

        return cls(source, shape, matrix.dtype, slices, is_on_disk=False)

    @property
    def origin(self) -> str:
        return self.source.name

    @property
    def schema(self) -> Schema:
        return Schema(
            self.shape[1],
            self.names,
            has_row_labels=self.row_labels is not None,
            grid=self.grid,
            units=self.units,
            is_transposed=self.is_transposed,
        )

    @property
    def rows(self) -> int | None:
        return self.shape[0] if self.is_on_disk else None

    def dtype(self, choice: ColumnChoice) -> np.dtype[Any]:
        return number_dtype(self.stored, self.origin)

    def batches(self, choice: ColumnChoice, rows: int | None) -> Iterator[Batch]:
        start = 0
        for piece in self.slices(rows or max(self.shape[0], 1)):
            block = piece.astype(self.dtype(choice), copy=False)
            place, end = partial(self._place, start), start + block.shape[0]
            labels = {
                role: (self.row_labels or [])[start:end]
                if position == OWN_LABELS
                else dense(block[:, [position]]).ravel()
                for role, position in choice.labels.items()
            }
            done = self.source.size * end // max(self.shape[0], 1)
            yield Batch(take_columns(block, choice.numbers), labels, place, done)
            start = end

    def _place(self, start: int, row: int) -> str:
        if not self.is_transposed:
            return place_of_row(self.origin, start, row)
        return f"{self.origin}, data column {start + row + 1}"


def place_of_row(origin: str, start: int, row: int) -> str:
    return f"{origin}, row {start + row + 1}"


def take_columns(block: Block, positions: Any) -> Block:
    if positions == range(block.shape[1]):
        return block
    if isinstance(block, np.ndarray):
        return block.take(np.asarray(positions, int), axis=1)
    return block[:, np.asarray(positions, int)].sorted_indices()


def matrix_shape(shape: tuple[int, ...], origin: str) -> tuple[int, int]:
    if len(shape) not in (1, 2) or min(shape) < 0:
        raise InputError(
            f"{origin} holds an array of shape {shape}, not a matrix; "
            "reshape it to one row per sample"
        )
    return shape[0], math.prod(shape[1:])


def choose_member(names: list[str], source: Source) -> str:
    if source.member is None and len(names) == 1:
        return names[0]
    if source.member in names:
        return str(source.member)
    fault = "choose one array, as in FILE:NAME" if source.member is None else "no such array"
    raise InputError(f"{source.name}: {fault}; the file holds {listed_briefly(names) or 'none'}")


def compressed_rows(
    data: Any, indices: Any, starts: Any, shape: tuple[int, int], origin: str
) -> Block:
    """A CSR array from the three arrays of a file. SciPy's routines would trust them."""
    from scipy import sparse

    data = np.asarray(data)
    data = data.astype(number_dtype(data.dtype, origin), copy=False)
    indices, starts = np.asarray(indices), np.asarray(starts, np.int64)
    is_sound = (
        len(starts) == shape[0] + 1
        and starts[0] == 0
        and starts[-1] == len(indices) == len(data)
        and (np.diff(starts) >= 0).all()
        and (not len(indices) or 0 <= indices.min() <= indices.max() < shape[1])
    )
    if not is_sound:
        raise InputError(f"{origin} is damaged: its sparse matrix's indices do not fit its shape")
    index = np.int32 if max(*shape, len(data)) < 2**31 else np.int64
    arrays = data, indices.astype(index, copy=False), starts.astype(index)
    return canonical(sparse.csr_array(arrays, shape), origin)


def canonical(matrix: Any, origin: str) -> Block:
    """A CSR array with sorted indices and no repeats."""
    from scipy import sparse

    dtype = number_dtype(matrix.dtype, origin)
    matrix = matrix.reshape(matrix_shape(matrix.shape, origin))
    if dtype.kind in "iu" and not getattr(matrix, "has_canonical_format", True):
        # Repeats that add up must not wrap round in a narrow type.
        # Widened in place: astype would add them up first.
        matrix.data = matrix.data.astype(np.int64 if dtype.itemsize < 8 else dtype)
        result = sparse.csr_array(matrix)
        result.sum_duplicates()
        return result.astype(dtype) if result.nnz == matrix.nnz else result
    result = sparse.csr_array(matrix).astype(dtype, copy=False)
    result.sum_duplicates()
    return result
