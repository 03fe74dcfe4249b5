"""What a step of preparation is handed: the sites while it is fitted, and the data afterwards."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np

from thinwire_common.arrays import Array, Block, dense

T = TypeVar("T")

# A part of a protocol, which may take rounds.
Asking: TypeAlias = Generator[Any, Any, T]


def at_once(result: T) -> Asking[T]:
    yield from ()
    return result


class Survey(Protocol):
    """The sites' tables as they were loaded."""

    def note(self, text: str) -> None: ...

    def categories(self, columns: Sequence[str]) -> Asking[list[list[str]]]:
        """The different values of each of these columns."""

    def unused_text(self) -> Asking[list[str]]:
        """The columns that hold text at some site, and that no earlier step takes."""


class Sites(Protocol):
    """The whole matrix, once every share is placed in it."""

    partition: str
    count: int  # of the sites
    shape: tuple[int, int]
    columns: list[str] | None
    grid: dict[str, Any]  # its facts, if the columns are points of one
    latitudes: Array  # of each column, for a step that needs them

    def note(self, text: str) -> None: ...

    def pooled(self, statistic: str, **arguments: Any) -> Asking[Any]:
        """A declared sum over the sites."""

    def doubters(self, step: Any) -> Asking[str]:
        """Has the step done, and says in words which sites doubt it; under masks, how many."""


@dataclass(frozen=True)
class Arranging:
    note: Callable[[str], None]
    is_for_fit: bool  # or else a model is applied
    fills_gaps: bool  # some step will


class Entries:
    """A copy of a block of rows, in floating point. If it is sparse, its zeros stay as they are."""

    def __init__(self, block: Block, first_row: int, indicators: Array | None = None) -> None:
        self.block, self.rows = block, slice(first_row, first_row + block.shape[0])
        self._indicators = indicators

    @property
    def values(self) -> Array:
        values: Array = self.block.data if self._is_sparse else self.block
        return values

    @property
    def are_measured(self) -> Array | bool:
        """Which of the values do not stand for a category."""
        return True if self._indicators is None else self.of_columns(~self._indicators)

    def of_columns(self, vector: Array) -> Array:
        """A number for each column, in a shape that broadcasts against the values."""
        return vector[self.block.indices] if self._is_sparse else vector

    def of_rows(self, vector: Array) -> Array:
        """The same, from a number for each of the block's rows."""
        return np.repeat(vector, np.diff(self.block.indptr)) if self._is_sparse else vector[:, None]

    def with_zeros(self) -> Array:
        """All the values, for a step that changes zeros. The block is dense from here on."""
        self.block = dense(self.block)
        return self.values

    def row_sums(self) -> Array:
        if self._is_sparse:
            return np.asarray(self.block.astype(np.float64, copy=False).sum(axis=1)).ravel()
        return np.asarray(self.block.sum(axis=1, dtype=np.float64))

    @property
    def _is_sparse(self) -> bool:
        return not isinstance(self.block, np.ndarray)
