"""Parquet files."""

import json
import re
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.mentions import marked, opt
from thinwire_data.labels.spelling import as_label, trim
from thinwire_data.readers.base.array_frame import place_of_row
from thinwire_data.readers.base.column_choice import ColumnChoice, Schema
from thinwire_data.readers.base.frame import Batch, Opening, number_dtype
from thinwire_data.readers.base.source import Source
from thinwire_data.readers.base.text_columns import HoldsTextError, found_text
from thinwire_data.table import TextColumn

_BATCH_BYTES = 16 << 20
# For each column that it reads, Arrow holds a dictionary and a page, both packed and unpacked.
_PAGE_BYTES = 1 << 20
_PAGES_HELD = 4
_PERIOD_UNITS = {"D": "D", "M": "M", "Y-DEC": "Y", "A-DEC": "Y"}


def open_frame(opening: Opening) -> "ParquetFrame":
    return ParquetFrame(opening.source, opening.options.memory)


class ParquetFrame:
    def __init__(self, source: Source, memory: int | None) -> None:
        self.origin, self._source = source.name, source
        self._page_budget = None if memory is None else memory // 4
        with self._opened() as file:
            self._fields = file.schema_arrow
            self.rows: int = file.metadata.num_rows
            # For each column of the table: its field, and which entry if the field holds lists.
            self._origins: list[tuple[int, int | None]] = []
            self._lengths: dict[int, int] = {}
            for number, field in enumerate(self._fields):
                if length := _list_length(file, field):
                    self._lengths[number] = length
                entries = range(length) if length else [None]
                self._origins += [(number, entry) for entry in entries]
        stored = [trim(name) for name in self._fields.names]
        names = [
            stored[i] if entry is None else f"{stored[i]}[{entry}]" for i, entry in self._origins
        ]
        levels = self._pandas_index()
        in_index = {*(level for level in levels if isinstance(level, str))}
        index = [
            position
            for position, field in enumerate(self._fields.field(i) for i, _ in self._origins)
            if field.name in in_index or field.name.startswith("__index_level_")
        ]
        self._counted = _range_index(levels, self.rows)
        if self._counted:
            index, names = [len(names)], [*names, self._counted[0]]
        lists = {
            stored[number]: [i for i, origin in enumerate(self._origins) if origin[0] == number]
            for number in self._lengths
        }
        self.schema = Schema(len(names), names, tuple(index), groups=lists)

    def dtype(self, choice: ColumnChoice) -> np.dtype[Any]:
        for position in choice.labels.values():
            if pa.types.is_nested(kind := self._type(position)):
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
                found.append(found_text(choice, position, marked(error)))
        return found

    def batches(self, choice: ColumnChoice, rows: int | None) -> Iterator[Batch]:
        positions = list(dict.fromkeys([*choice.numbers, *choice.labels.values()]))
        rows = rows or max(_BATCH_BYTES // (8 * max(len(positions), 1)), 1024)
        dtype, start = self.dtype(choice), 0
        stored = [self._origins[i][0] for i in positions if i < len(self._origins)]
        for fields in self._columns(list(dict.fromkeys(stored or [0])), rows):
            count = len(next(iter(fields.values())))
            place = partial(place_of_row, self.origin, start)
            for number in self._lengths.keys() & fields.keys():
                fields[number] = self._entries(fields[number], number, place)
            columns = {i: self._column(fields, i, start, count) for i in positions}
            numbers = np.empty((count, 0))
            if choice.numbers:
                numbers = _side_by_side([columns[i] for i in choice.numbers], dtype)
            labels = {role: columns[position] for role, position in choice.labels.items()}
            for role, position in choice.labels.items():
                if position < len(self._origins):
                    field = self._fields.field(self._origins[position][0])
                    labels[role] = _with_periods(labels[role], field)
            start += count
            yield Batch(numbers, labels, place, self._source.size * start // max(self.rows, 1))

    def _column(self, fields: dict[int, Any], position: int, start: int, count: int) -> Any:
        if self._counted and position == len(self._origins):
            part = self._counted[1][start : start + count]
            return pa.array(np.arange(part.start, part.stop, part.step))
        number, entry = self._origins[position]
        return fields[number] if entry is None else fields[number][entry]

    def _entries(self, lists: Any, number: int, place: Callable[[int], str]) -> list[Any]:
        """A column for each entry of the lists. A list that is missing is a row of gaps."""
        length = self._lengths[number]
        lengths = lists.value_lengths().fill_null(length).to_numpy()
        if len(odd := np.flatnonzero(lengths != length)):
            raise InputError(
                f"{place(int(odd[0]))}: the list in {self._fields.names[number]!r} has "
                f"{lengths[odd[0]]} entries, and the first has {length}; pad it, or {opt.drop} it"
            )
        absent = np.asarray(lists.is_null())
        values, starts = lists.flatten(), (np.cumsum(~absent) - 1) * length
        return [values.take(pa.array(starts + entry, mask=absent)) for entry in range(length)]

    def _type(self, position: int) -> Any:
        if position == len(self._origins):
            return pa.int64()
        number, entry = self._origins[position]
        kind = self._fields.field(number).type
        return kind if entry is None else kind.value_type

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
        kind = self._type(position)
        kind = kind.value_type if pa.types.is_dictionary(kind) else kind
        if pa.types.is_decimal(kind) or pa.types.is_null(kind):
            return np.dtype(np.float64)
        if pa.types.is_boolean(kind):
            return np.dtype(np.uint8)
        if pa.types.is_integer(kind) or pa.types.is_floating(kind):
            code = "f" if pa.types.is_floating(kind) else str(kind)[0]
            return number_dtype(np.dtype(f"{code}{kind.byte_width}"), self.origin)
        name = choice.name(position)
        raise (InputError if pa.types.is_nested(kind) else HoldsTextError)(
            f"{self.origin}, {choice.title(position)} holds {kind}, not numbers; pass "
            f"{opt.row_id(repr(name))} or {opt.drop(repr(name))}"
        )

    def _pandas_index(self) -> list[Any]:
        try:
            return list(json.loads((self._fields.metadata or {})[b"pandas"])["index_columns"])
        except (KeyError, TypeError, ValueError):
            return []


def _range_index(levels: list[Any], rows: int) -> tuple[str, range] | None:
    """pandas stores evenly spaced ids as a description alone. Plain numbering is no id."""
    try:
        (level,) = levels
        name, ids = as_label(level["name"]), range(level["start"], level["stop"], level["step"])
    except (KeyError, TypeError, ValueError):
        return None
    # Other tools cut or filter a table and leave its description as it was.
    is_ids = len(ids) == rows and (name or ids != range(rows))
    return (name or "__index_level_0__", ids) if is_ids else None


def _with_periods(column: Any, field: Any) -> Any:
    """pandas stores days, months and years as counts from 1970, and the unit beside them."""
    metadata, frequency = field.metadata or {}, getattr(field.type, "freq", "")
    if frequency:  # pandas is loaded, and has made a type of it
        column = column.storage
    elif metadata.get(b"ARROW:extension:name") == b"pandas.period":
        found = re.search(rb'"freq": ?"(.*?)"', metadata.get(b"ARROW:extension:metadata", b""))
        frequency = found[1].decode(errors="replace") if found else ""
    if (unit := _PERIOD_UNITS.get(frequency)) is None:
        return column
    dates = column.fill_null(0).to_numpy().astype(f"M8[{unit}]")
    return pa.array(dates.astype(str), mask=np.asarray(column.is_null()))


def _list_length(file: Any, field: Any) -> int:
    """Of the first list in a column of lists of numbers, as embeddings are stored; else 0."""
    kind, types = field.type, pa.types
    if not (types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)):
        return 0
    if not (types.is_integer(kind.value_type) or types.is_floating(kind.value_type)):
        return 0
    for batch in file.iter_batches(64, columns=[field.name]):
        for length in batch.column(0).value_lengths().drop_null():
            return int(length.as_py())
    return 0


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
    # Arrow's own conversion of a decimal can miss the nearest float, and so a code such as -99.99.
    columns = [c.cast(pa.string()) if pa.types.is_decimal(c.type) else c for c in columns]
    same = [column if column.type == kind else column.cast(kind, safe=False) for column in columns]
    batch = pa.RecordBatch.from_arrays(same, [""] * len(same))
    return np.asarray(batch.to_tensor(null_to_nan=dtype.kind == "f", row_major=True))
