"""CSV and its relatives.

Each chunk goes first to Arrow's typed parser, on a pool of threads. A chunk with anything unusual
in it is read again as text, which copes with it or names the line and column of the fault.
"""

import itertools
import re
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv

from thinwire_common.arrays import Array
from thinwire_common.cores.allowance import usable_cores
from thinwire_common.errors import InputError
from thinwire_common.mentions import marked, opt
from thinwire_data.labels.spelling import PADDING
from thinwire_data.notes import Quoting, about
from thinwire_data.readers.base import text
from thinwire_data.readers.base.column_choice import ColumnChoice, Schema
from thinwire_data.readers.base.frame import Batch, Opening
from thinwire_data.readers.base.source import Source
from thinwire_data.readers.base.spelling import OTHER_MARK
from thinwire_data.readers.base.text import Chunk
from thinwire_data.readers.base.text_columns import HoldsTextError, found_text
from thinwire_data.readers.options import ReadOptions
from thinwire_data.readers.tables.csv.dialect import find_dialect
from thinwire_data.readers.tables.csv.records import (
    Record,
    is_regular,
    single_spaced,
    split_records,
    whole_records,
)
from thinwire_data.readers.tables.csv.text_faults import text_fault
from thinwire_data.table import TextColumn

_SAMPLE_BYTES = 64 << 10
_SAMPLE_LINES = range(12, 200)
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0e-\x1f]")
_USUAL_GAPS = ["", "NA", "NaN", "nan", "NULL", "null", "N/A", "n/a", "#N/A", "?"]
_THREADS = min(usable_cores(), 6)


def open_frame(opening: Opening) -> "DelimitedFrame":
    return DelimitedFrame(opening.source, opening.options, opening.notes)


class DelimitedFrame:
    rows = None

    def __init__(self, source: Source, options: ReadOptions, notes: list[str]) -> None:
        self.origin, self._options, self._notes = source.name, options, notes
        file = text.TextFile(source, options.encoding, notes)
        chunks = text.skip_lines(file.chunks(text.CHUNK_BYTES), 1 + (options.skip_lines or 0))
        if options.skip_footer:
            chunks = text.skip_footer(chunks, options.skip_footer)
        head = _head(chunks)
        self._dialect = dialect = find_dialect(self._sample(head), head.line, options, self.origin)
        for note in dialect.notes:
            self._note(note)
        self.schema = Schema(len(dialect.fields), dialect.names)
        body = text.skip_lines(itertools.chain([head], chunks), dialect.first_line)
        self._chunks = whole_records(body, dialect.delimiter, self.origin)
        # Semicolons and UTF-16 come from spreadsheets, in whose locales 1.234 may be 1234.
        self._presume_point = dialect.delimiter != ";" and "16" not in str(file.encoding)
        self._decimal = options.decimal or OTHER_MARK.get(options.thousands or "")
        self._parser: Any = None

    def dtype(self, choice: ColumnChoice) -> np.dtype[Any]:
        return np.dtype(np.float64)

    def batches(self, choice: ColumnChoice, rows: int | None) -> Iterator[Batch]:
        for chunk, decimal, batch in self._parsed_ahead(choice):
            if batch is not None and self._decimal is None and b"." in chunk.data:
                self._decimal = decimal
            if batch is None or (self._decimal not in (None, decimal) and b"." in chunk.data):
                batch = self._read_text(chunk, choice)
            yield self._with_plain_target(batch, choice) if "target" in batch.labels else batch

    def find_text(self, choice: ColumnChoice) -> list[TextColumn]:
        from thinwire_data.readers.tables.csv.numbers import sorted_cells

        faults: dict[int, tuple[tuple[int, int], str]] = {}
        surplus = np.zeros(len(choice.numbers), np.int64)  # of numbers over text
        for chunk in self._chunks:
            columns, place = self._text_columns(chunk, choice)
            cells = pa.concat_arrays(columns[: len(surplus)])
            kinds = sorted_cells(cells, self._options.missing_words or ())
            is_number, is_text = (kind.reshape(len(surplus), -1) for kind in kinds)
            surplus += is_number.sum(axis=1) - is_text.sum(axis=1)
            for index in set(np.flatnonzero(is_text.any(axis=1)).tolist()) - set(faults):
                row, position = int(is_text[index].argmax()), choice.numbers[index]
                fault = self._text_fault(columns[index], row, place(row), choice, position, chunk)
                faults[index] = (chunk.line + row, index), fault
        return [
            found_text(choice, choice.numbers[index], fault, bool(surplus[index] > 0))
            for (_, index), fault in sorted(faults.values())
        ]

    def _with_plain_target(self, batch: Batch, choice: ColumnChoice) -> Batch:
        """A target is kept as text, which a task may then read as numbers."""
        from thinwire_data.readers.tables.csv.numbers import CellError

        parser = self._number_parser()
        try:
            target = parser.respell(batch.labels["target"], self._presume_point)
        except CellError as error:
            title = choice.title(choice.labels["target"])
            raise InputError(f"{batch.place(error.index)}, {title}: {marked(error)}") from None
        self._decimal = parser.decimal
        return replace(batch, labels=batch.labels | {"target": target})

    def _number_parser(self) -> Any:
        # Clean files need none, and are spared the import of Arrow's compute layer.
        from thinwire_data.readers.tables.csv.numbers import NumberParser

        self._parser = self._parser or NumberParser(self._options, self._note)
        self._parser.decimal = self._decimal
        return self._parser

    def _sample(self, head: Chunk) -> str:
        lines = head.data.split(b"\n", _SAMPLE_LINES.stop)[:-1]
        sizes = itertools.accumulate(map(len, lines))
        count = max(sum(size <= _SAMPLE_BYTES for size in sizes), _SAMPLE_LINES.start)
        sample = b"".join(line + b"\n" for line in lines[:count]).decode("utf-8", "surrogateescape")
        controls = set(_CONTROL_CHARACTERS.findall(sample[:2000]))
        if len(controls) > 3:
            raise InputError(f"{self.origin} is not text, nor a known format; see {opt.format}")
        return sample

    def _parsed_ahead(self, choice: ColumnChoice) -> Iterator[tuple[Chunk, str, Batch | None]]:
        pending: deque[tuple[Chunk, str, Future[Batch | None]]] = deque()
        with ThreadPoolExecutor(_THREADS, "thinwire-csv") as pool:
            for count, chunk in enumerate(self._chunks):
                work = pool.submit(self._read_typed, chunk, choice, self._decimal)
                pending.append((chunk, self._decimal or ".", work))
                # The first chunk goes alone, because it usually settles the decimal mark.
                if count == 0 or len(pending) > _THREADS:
                    oldest, decimal, work = pending.popleft()
                    yield oldest, decimal, work.result()
            for chunk, decimal, work in pending:
                yield chunk, decimal, work.result()

    def _read_typed(self, chunk: Chunk, choice: ColumnChoice, decimal: str | None) -> Batch | None:
        if decimal is None and not self._presume_point and b"." in chunk.data:
            return None
        table = self._parse(chunk, choice, pa.float64(), decimal or ".")
        if table is None or not choice.numbers:
            return None
        count = len(choice.numbers)
        (columns,) = table.select(range(count)).combine_chunks().to_batches()
        numbers = np.asarray(columns.to_tensor(null_to_nan=True, row_major=True))
        if not np.isfinite(numbers).all() and not _has_only_gaps(numbers, columns):
            return None
        labels = dict(zip(choice.labels, table.columns[count:], strict=False))
        return Batch(numbers, labels, partial(self._place, chunk), chunk.done)

    def _parse(self, chunk: Chunk, choice: ColumnChoice, number: Any, decimal: str = ".") -> Any:
        """An Arrow table of the numbers, the labels and the padding; None if Arrow cannot."""
        dialect = self._dialect
        data = single_spaced(chunk.data) if dialect.delimiter == " " else chunk.data
        if not is_regular(data, dialect.delimiter):
            return None
        types = {str(dialect.fields[position]): number for position in choice.numbers}
        types |= {str(dialect.fields[i]): pa.string() for i in choice.labels.values()}
        padding = set(range(dialect.width)).difference(dialect.fields)
        types |= {str(field): pa.null() for field in padding}
        names = [str(field) for field in range(dialect.width)]
        # Arrow is quickest on blocks that stay in cache, but pays for each column of each block.
        block_size = max(512 << 10, 2048 * dialect.width)
        try:
            table = csv.read_csv(
                pa.py_buffer(data),
                csv.ReadOptions(use_threads=False, block_size=block_size, column_names=names),
                csv.ParseOptions(delimiter=dialect.delimiter, newlines_in_values=b'"' in data),
                csv.ConvertOptions(
                    column_types=types,
                    include_columns=list(types),
                    null_values=[""] if padding else _USUAL_GAPS,
                    decimal_point=decimal,
                ),
            )
        except pa.ArrowInvalid:
            return None
        return table if len(table) else None

    def _read_text(self, chunk: Chunk, choice: ColumnChoice) -> Batch:
        from thinwire_data.readers.tables.csv.numbers import CellError

        columns, place = self._text_columns(chunk, choice)
        count, rows = len(choice.numbers), len(columns[0])
        labels = dict(zip(choice.labels, columns[count:], strict=False))
        if not count:
            return Batch(np.empty((rows, 0)), labels, place, chunk.done)
        by_row = np.arange(count * rows).reshape(count, rows).T.ravel()
        cells = pa.concat_arrays(columns[:count]).take(by_row)
        parser = self._number_parser()
        try:
            numbers = parser.parse(cells, self._presume_point)
        except CellError as error:
            row, column = divmod(error.index, count)
            position = choice.numbers[column]
            if error.is_text:
                fault = self._text_fault(columns[column], row, place(row), choice, position, chunk)
                raise HoldsTextError(fault) from None
            raise InputError(f"{place(row)}, {choice.title(position)}: {marked(error)}") from None
        self._decimal = parser.decimal
        return Batch(numbers.reshape(rows, count), labels, place, chunk.done)

    def _text_columns(
        self, chunk: Chunk, choice: ColumnChoice
    ) -> tuple[list[Any], Callable[[int], str]]:
        table = self._parse(chunk, choice, pa.string())
        if table is not None:
            columns = [column.combine_chunks() for column in table.columns]
            if not _has_blank_row(columns[: len(choice.numbers) + len(choice.labels)]):
                return columns, partial(self._place, chunk)
        records = [record for record in self._records(chunk) if self._is_row(record)]
        positions = [*choice.numbers, *choice.labels.values()]
        columns = [self._column(records, position, choice) for position in positions]
        lines = [record.line for record in records]
        return columns, lambda row: f"{self.origin}, line {lines[row]}"

    def _records(self, chunk: Chunk) -> Iterator[Record]:
        decoded = chunk.data.decode("utf-8", "surrogateescape")
        return split_records(decoded, chunk.line, self._dialect.delimiter)

    def _place(self, chunk: Chunk, row: int) -> str:
        """Lines are counted only when a message needs one."""
        record = next(itertools.islice(self._records(chunk), row, None))
        return f"{self.origin}, line {record.line}"

    def _is_row(self, record: Record) -> bool:
        cells, fields = record.cells, self._dialect.fields
        if not "".join(cells).strip(PADDING + "\x1a"):
            if len(cells) > 1:
                self._note("skipped rows whose cells are all empty")
            return False
        if len(cells) == len(fields) == fields[-1] + 1:
            return True
        filled = {field for field, cell in enumerate(cells) if cell.strip(PADDING)}
        if len(cells) > fields[-1] and filled.issubset(fields):
            return True
        shown = self._dialect.delimiter.join(cells)[:50]
        raise InputError(
            f"{self.origin}, line {record.line}: {len(cells)} fields ({shown!r}) do not fit the "
            f"table's {len(fields)} columns; quote cells that hold {self._dialect.delimiter!r}, "
            f"check {opt.delimiter}, or pass {opt.skip_footer} for lines below the table"
        )

    def _column(self, records: list[Record], position: int, choice: ColumnChoice) -> Any:
        field = self._dialect.fields[position]
        try:
            return pa.array([record.cells[field] for record in records], pa.string())
        except UnicodeError:
            line, cells = next(r for r in records if not text.is_utf8(r.cells[field]))
            place = f"{self.origin}, line {line}, {choice.title(position)}"
            raise text.not_utf8(place, cells[field]) from None

    def _text_fault(
        self, column: Any, row: int, place: str, choice: ColumnChoice, position: int, chunk: Chunk
    ) -> Quoting:
        top_line = chunk.line if chunk.line <= self._dialect.first_line else None
        return text_fault(place, choice, position, column, row, self._options, top_line)

    def _note(self, note: str) -> None:
        if (full := about(self.origin, note)) not in self._notes:
            self._notes.append(full)


def _head(chunks: Iterator[Chunk]) -> Chunk:
    """The first chunks as one, enough of them to show the dialect."""
    head = next(chunks, Chunk(b"", 1, 0))
    while len(head.data) < _SAMPLE_BYTES or text.count_lines(head.data) < _SAMPLE_LINES.start:
        if (more := next(chunks, None)) is None:
            break
        head = Chunk(head.data + more.data, head.line, more.done)
    return head


def _has_only_gaps(numbers: Array, columns: Any) -> bool:
    """Whether all that is not finite is a missing value, in a row that is not simply blank."""
    gaps = ~np.isfinite(numbers)
    nulls = sum(column.null_count for column in columns.columns)
    return np.count_nonzero(gaps) == nulls and not gaps.all(axis=1).any()


def _has_blank_row(columns: list[Any]) -> bool:
    import pyarrow.compute as pc

    blank = np.ones(len(columns[0]), bool)
    for column in columns:
        blank &= pc.binary_length(pc.utf8_trim(column, PADDING + "\x1a")).to_numpy() == 0
        if not blank.any():
            return False
    return True
