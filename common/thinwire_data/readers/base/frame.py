"""What every format offers: its columns, and its rows in batches."""

import importlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from thinwire_common.arrays import Block
from thinwire_common.errors import InputError, LimitError
from thinwire_common.mentions import opt
from thinwire_data.readers.base.column_choice import ColumnChoice, Schema
from thinwire_data.readers.base.source import Source
from thinwire_data.readers.formats import Format
from thinwire_data.readers.options import ReadOptions
from thinwire_data.table import Table


@dataclass(frozen=True)
class Batch:
    """Consecutive rows. NaN marks a missing number, and a null a missing label."""

    numbers: Block
    labels: dict[str, Any]  # Arrow arrays of text, under the keys of ColumnChoice.labels
    place: Callable[[int], str]  # names the file and line of a row
    done: int  # bytes of the file that have been read


@dataclass(frozen=True)
class Opening:
    """What a reader is given."""

    sources: list[Source]  # one file, unless the format joins a shard's files
    origin: str  # what messages call them
    options: ReadOptions
    notes: list[str]  # for the user; the reader adds to them
    streaming: bool  # the rows are to pass through once, so should not be held
    keeps_gaps: bool = False

    @property
    def source(self) -> Source:
        (only,) = self.sources
        return only


class Frame(Protocol):
    """An opened file."""

    @property
    def origin(self) -> str: ...

    @property
    def schema(self) -> Schema: ...

    @property
    def rows(self) -> int | None:
        """How many rows there are, if the file can be read again and again in blocks."""
        ...

    def dtype(self, choice: ColumnChoice) -> np.dtype[Any]: ...

    def batches(self, choice: ColumnChoice, rows: int | None) -> Iterator[Batch]:
        """Batches of about `rows` rows; with None, of whatever size is quickest."""
        ...


class Reader(Protocol):
    """A format's module. It defines only the functions that its entry in `FORMATS` calls for."""

    def open_frame(self, opening: Opening) -> Frame: ...

    def read_table(self, opening: Opening) -> Table: ...  # in its place, if `reads_whole`

    def recognises(self, sources: list[Source]) -> bool: ...  # if it `refines` another

    def companions(self, source: Source) -> list[Path]: ...  # if `has_companions`


def reader_of(entry: Format) -> Reader:
    """Loaded when it is first needed, with whatever library reads the format."""
    return importlib.import_module(f"thinwire_data.readers.{entry.module}")


def number_dtype(stored: np.dtype[Any], origin: str) -> np.dtype[Any]:
    """The stored type, or the nearest one that linear algebra routines accept."""
    if stored.kind == "c":
        raise InputError(f"{origin} holds complex numbers; only real ones are supported")
    if stored.kind not in "biuf":
        raise InputError(f"{origin} holds values of type {stored}, not plain numbers")
    if stored.kind == "f":
        return np.dtype(np.float32 if stored.itemsize <= 4 else np.float64)
    return np.dtype(np.uint8) if stored.kind == "b" else stored.newbyteorder("=")


def check_fits(needed: int, memory: int | None, origin: str) -> None:
    """Refuse data that can only be held whole and is past the limit."""
    if memory is not None and needed > memory:
        raise LimitError(
            f"{origin} needs more memory than the {memory:,} bytes of {opt.memory}, and cannot be "
            f"read in blocks; raise {opt.memory}, split it over more servers, or save a dense "
            "table as .npy, Parquet or HDF5, which are read in blocks"
        )
