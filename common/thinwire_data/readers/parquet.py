"""Parquet files."""

import json
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_data.labels.spelling import trim
from thinwire_data.readers.arrays import place_of_row
from thinwire_data.readers.column_choice import ColumnChoice, Schema
from thinwire_data.readers.frame import Batch, Opening, number_dtype
from thinwire_data.readers.source import Source
from thinwire_data.readers.text_columns import HoldsTextError, found_text
from thinwire_data.table import TextColumn

_BATCH_BYTES = 16 << 20
# For each column that it reads, Arrow holds a dictionary and a page, both packed and unpacked.
_PAGE_BYTES = 1 << 20
_PAGES_HELD = 4


def open_frame(opening: Opening) -> "ParquetFrame":
    return ParquetFrame(opening.source, opening.options.memory)


class ParquetFrame:
    def __init__(self, source: Source, memory: int | None) -> None:
        self.origin, self._source = source.name, source
        self._page_budget = None if memory is None else memory // 4
        with self._opened() as file:
            self._fields = file.schema_arrow
            self.rows: int = file.metadata.num_rows
        names = [trim(name) for name in self._fields.names]
        self.schema = Schema(len(names), names, self._pandas_index())

    def dtype(self, choice: ColumnChoice) -> np.dtype[Any]:
        for position in choice.labels.values():
            if pa.types.is_nested(kind := self._fields.field(position).type):
                raise InputError(
                    f"{self.origin}, {choice.title(position)}: {kind} cannot serve as a label"
                )
        return np.result_type(*{self._dtype_of(i, choice) for i in choice.numbers} or ["f8"])

    def find_text(self, choice: ColumnChoice) -> list[TextColumn]:
        found = []
        for position in choice.numbers:
            try:
                self._dtype_of(position, choice)
            except HoldsTextError as error:
                found.append(found_text(choice, position, str(error)))
        return found

    def batches(self, choice: ColumnChoice, rows: int | None) -> Iterator[Batch]:
        positions = list(dict.fromkeys([*choice.numbers, *choice.labels.values()]))
        rows = rows or max(_BATCH_BYTES // (8 * len(positions)), 1024)
        dtype, start = self.dtype(choice), 0
        for columns in self._columns(positions, rows):
            numbers = np.empty((len(columns[positions[0]]), 0))
            if choice.numbers:
                numbers = _side_by_side([columns[i] for i in choice.numbers], dtype)
            labels = {role: columns[position] for role, position in choice.labels.items()}
            place = partial(place_of_row, self.origin, start)
            start += len(numbers)
            yield Batch(numbers, labels, place, self._source.size * start // max(self.rows, 1))

    def _columns(self, positions: list[int], rows: int) -> Iterator[dict[int, Any]]:
        names = self._fields.names
        wanted = [names[position] for position in positions]
        if repeated := {name for name, count in Counter(names).items() if count > 1} & set(wanted):
            raise InputError(f"{self.origin}: several columns are named {min(repeated)!r}")
        with self._opened() as file:
            # A reader for each row group: one for the whole file holds on to what it has read.
            for group in range(file.num_row_groups):
                for batch in self._row_group(file, group, wanted, rows):
                    yield dict(zip(positions, batch.select(wanted).columns, strict=True))

    def _row_group(self, file: Any, group: int, names: list[str], rows: int) -> Any:
        read = partial(file.iter_batches, rows, [group], use_threads=False)
        if self._page_budget is None:
            return read(names)
        column_bytes = min(8 * file.metadata.row_group(group).num_rows, _PAGE_BYTES)
        width = max(self._page_budget // max(_PAGES_HELD * column_bytes, 1), 8)
        if len(names) <= width:
            return read(names)
        return _through_disk(read(names[i : i + width]) for i in range(0, len(names), width))

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        try:
            with parquet.ParquetFile(
                self._source.path,
                buffer_size=1 << 16,
                pre_buffer=False,
                page_checksum_verification=True,
            ) as file:
                yield file
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{self.origin} cannot be read as Parquet: {error}") from error

    def _dtype_of(self, position: int, choice: ColumnChoice) -> np.dtype[Any]:
        kind = self._fields.field(position).type
        kind = kind.value_type if pa.types.is_dictionary(kind) else kind
        if pa.types.is_decimal(kind) or pa.types.is_null(kind):
            return np.dtype(np.float64)
        if pa.types.is_boolean(kind):
            return np.dtype(np.uint8)
        if pa.types.is_integer(kind) or pa.types.is_floating(kind):
            code = "f" if pa.types.is_floating(kind) else str(kind)[0]
            return number_dtype(np.dtype(f"{code}{kind.byte_width}"), self.origin)
        name = self._fields.field(position).name
        raise (InputError if pa.types.is_nested(kind) else HoldsTextError)(
            f"{self.origin}, {choice.title(position)} holds {kind}, not numbers; "
            f"pass --row-id {name!r} or --drop {name!r}"
        )

    def _pandas_index(self) -> tuple[int, ...]:
        try:
            index = json.loads((self._fields.metadata or {})[b"pandas"])["index_columns"]
        except (KeyError, TypeError, ValueError):
            index = []
        names = enumerate(self._fields.names)
        return tuple(i for i, name in names if name in index or name.startswith("__index_level_"))


def _through_disk(strips: Iterable[Iterator[Any]]) -> Iterator[Any]:
    """Batches of whole rows, from strips of columns that are decoded one after another."""
    with tempfile.TemporaryFile() as spill:
        stored = []
        for strip in strips:
            extents = []
            for batch in strip:
                with pa.ipc.new_stream(sink := pa.BufferOutputStream(), batch.schema) as writer:
                    writer.write_batch(batch)
                extents.append((spill.tell(), spill.write(sink.getvalue())))
            stored.append(extents)
        for row_of_extents in zip(*stored, strict=True):
            pieces = [_read_back(spill, *extent) for extent in row_of_extents]
            columns = [column for piece in pieces for column in piece.columns]
            yield pa.record_batch(columns, [name for p in pieces for name in p.schema.names])


def _read_back(spill: IO[bytes], offset: int, size: int) -> Any:
    spill.seek(offset)
    return pa.ipc.open_stream(spill.read(size)).read_next_batch()


def _side_by_side(columns: list[Any], dtype: np.dtype[Any]) -> Array:
    if dtype.kind != "f" and any(column.null_count for column in columns):
        dtype = np.dtype(np.float64)  # to hold NaN
    kind = pa.from_numpy_dtype(dtype)
    same = [column if column.type == kind else column.cast(kind, safe=False) for column in columns]
    batch = pa.RecordBatch.from_arrays(same, [""] * len(same))
    return np.asarray(batch.to_tensor(null_to_nan=dtype.kind == "f", row_major=True))
