"""What a site holds, as a reader or a caller hands it over."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol, TypeVar, runtime_checkable

import numpy as np

from thinwire_common.arrays import Block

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


@dataclass(frozen=True)
class Corpus:
    """Plain text, a document a line."""

    paths: list[Path]
    origin: str
    encoding: str = "utf-8"
