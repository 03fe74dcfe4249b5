"""What a site holds, as a reader or a caller hands it over."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Protocol, TypeVar, runtime_checkable

import numpy as np

from thinwire_common.arrays import Array, Block

T = TypeVar("T")


@runtime_checkable
class BlockSource(Protocol):
    """A matrix that is visited in blocks of whole rows, because it may not fit in memory."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def map_blocks(self, work: Callable[[Block, int], T]) -> Iterator[T]:
        """Yield `work(block, first_row)` in row order. `work` may run in another process."""
        ...


@dataclass(frozen=True)
class TextColumn:
    """A column that is not all numbers, kept beside the matrix."""

    name: str  # "#3" for the third column of a file without names
    position: int  # from 0, among the matrix's columns and the text columns together
    values: list[str]  # one a row, spelled as labels are; "" is a gap
    fault: str  # names the first cell that is not a number, and may quote it: see `notes`
    is_mostly_numbers: bool = False  # so its text is probably a slip, or a code for "missing"


@dataclass(frozen=True)
class RowHint:
    """A column that seems to identify rows which have no labels."""

    name: str
    values: Sequence[str] | Array
    is_binding: bool  # rows cannot be paired by position with a site where it differs


@dataclass(frozen=True)
class Grid:
    """Where the columns lie in space. A masked point is a column of gaps."""

    variable: str
    dimensions: list[str]
    coordinates: list[Array]  # of each dimension; 0, 1, ... if the file gives none
    units: list[str]  # of each dimension, or ""
    points: Array  # of each column: its index in the grid, flattened in C order
    latitudes: Array | None = None  # of each column, in degrees, if the file tells

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.coordinates))

    def of_columns(self, columns: Sequence[int] | slice) -> "Grid":
        kept = columns if isinstance(columns, slice) else np.asarray(columns, np.int64)
        latitudes = None if self.latitudes is None else self.latitudes[kept]
        return replace(self, points=self.points[kept], latitudes=latitudes)


@dataclass(frozen=True)
class Table:
    """A matrix with its labels."""

    matrix: Block | BlockSource
    origin: str  # names the data in error messages
    columns: list[str] | None = None
    rows: list[str] | None = None
    # A log lists only what happened: a label that it lacks stands for zeros, not for a mistake.
    is_log: bool = False
    # One value a row, set aside from the matrix for supervised tasks.
    target: list[str] | None = None
    # What the reader decided or left out, for the user to see.
    notes: list[str] = field(default_factory=list)
    # In the order in which their text was met.
    text: list[TextColumn] = field(default_factory=list)
    # A gap is NaN in the matrix. This refuses the first by its place in the file; it is None if
    # there is no gap, or if the gap's row and column in the matrix say as much.
    gap_refusal: str | None = None
    grid: Grid | None = None
    # Genotypes, cells or a grid: their users expect every component to be accurate by default.
    is_scientific: bool = False
    # What may show that rows without labels cannot be paired with another site's by position.
    row_hints: list[RowHint] = field(default_factory=list)
    dropped_rows: list[int] = field(default_factory=list)  # counted in the files, from 0
    units: str = ""  # of all the values, if the file declares them


@dataclass(frozen=True)
class Corpus:
    """Plain text, a document a line."""

    paths: list[Path]
    origin: str
    encoding: str = "utf-8"
