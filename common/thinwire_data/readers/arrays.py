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
from thinwire_data.readers.column_choice import ColumnChoice, Schema
from thinwire_data.readers.frame import Batch, number_dtype
from thinwire_data.readers.source import Source


@dataclass(frozen=True)
class ArrayFrame:
    source: Source
    shape: tuple[int, int]
    stored: np.dtype[Any]
    # Given a number of rows, yields the matrix in slices of at most that many.
    slices: Callable[[int], Iterator[Block]]
    is_on_disk: bool = True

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
        return Schema(self.shape[1])

    @property
    def rows(self) -> int | None:
        return self.shape[0] if self.is_on_disk else None

    def dtype(self, choice: ColumnChoice) -> np.dtype[Any]:
        return number_dtype(self.stored, self.origin)

    def batches(self, choice: ColumnChoice, rows: int | None) -> Iterator[Batch]:
        start = 0
        for piece in self.slices(rows or max(self.shape[0], 1)):
            block = piece.astype(self.dtype(choice), copy=False)
            place = partial(place_of_row, self.origin, start)
            start += block.shape[0]
            yield pick(block, choice, place, self.source.size * start // max(self.shape[0], 1))


def place_of_row(origin: str, start: int, row: int) -> str:
    return f"{origin}, row {start + row + 1}"


def pick(block: Block, choice: ColumnChoice, place: Callable[[int], str], done: int) -> Batch:
    labels = {role: dense(block[:, [i]]).ravel() for role, i in choice.labels.items()}
    return Batch(take_columns(block, choice.numbers), labels, place, done)


def take_columns(block: Block, positions: Any) -> Block:
    if positions == range(block.shape[1]):
        return block
    if isinstance(block, np.ndarray):
        return block.take(positions, axis=1)
    return block[:, np.asarray(positions)].sorted_indices()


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
