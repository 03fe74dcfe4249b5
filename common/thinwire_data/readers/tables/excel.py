"""The table on a sheet. It is found as in a text file, but a cell that is a number stays one."""

import csv
import io
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.mentions import marked, opt
from thinwire_data.labels.spelling import as_label
from thinwire_data.notes import Quoting, about
from thinwire_data.readers.base.column_choice import ColumnChoice, Schema
from thinwire_data.readers.base.frame import Batch, Opening
from thinwire_data.readers.base.source import Source
from thinwire_data.readers.base.text_columns import HoldsTextError, found_text
from thinwire_data.readers.base.totals import SUMMARY
from thinwire_data.readers.tables.csv.dialect import find_dialect
from thinwire_data.readers.tables.csv.numbers import CellError, NumberParser, sorted_cells
from thinwire_data.readers.tables.csv.text_faults import text_fault
from thinwire_data.readers.tables.workbook import is_workbook, read_sheet
from thinwire_data.table import TextColumn

_SAMPLE_ROWS = 200


def recognises(sources: list[Source]) -> bool:
    return is_workbook(sources[0])


def open_frame(opening: Opening) -> "SheetFrame":
    return SheetFrame(opening)


class SheetFrame:
    rows = None

    def __init__(self, opening: Opening) -> None:
        self.origin, self._opening = opening.origin, opening
        self._options = options = replace(opening.options, delimiter="\t")
        rows = enumerate(read_sheet(opening), 1)
        filled = {
            line: cells
            for line, cells in rows
            if line > (options.skip_lines or 0) and any(map(as_label, cells))
        }
        lines = list(filled)[: max(len(filled) - (options.skip_footer or 0), 0)]
        sample = _as_text({line: filled[line] for line in lines[:_SAMPLE_ROWS]})
        dialect = find_dialect(sample, lines[0] if lines else 1, options, self.origin)
        for note in dialect.notes:
            self._note(note)
        self.schema = Schema(len(dialect.fields), dialect.names)
        self._lines = [line for line in lines if line >= dialect.first_line]
        cells = np.array([filled[line] for line in self._lines], object)
        cells = cells.reshape(len(self._lines), len(filled[lines[0]]))
        self._refuse_strays(cells, dialect.fields)
        self._cells = cells[:, dialect.fields]
        if options.skip_footer is None:
            self._refuse_footer()
        self._note_summaries()

    def dtype(self, choice: ColumnChoice) -> np.dtype[Any]:
        return np.dtype(np.float64)

    def batches(self, choice: ColumnChoice, rows: int | None) -> Iterator[Batch]:
        cells = self._cells[:, list(choice.numbers)]
        is_typed = _is_number(cells)
        numbers = np.where(is_typed, cells, np.nan).astype(np.float64)
        parser = NumberParser(self._options, self._note)
        try:
            numbers[~is_typed] = parser.parse(_texts(cells[~is_typed]), presume_point=False)
        except CellError as error:
            row, column = map(int, np.argwhere(~is_typed)[error.index])
            position = choice.numbers[column]
            if error.is_text:
                raise HoldsTextError(self._text_fault(choice, position, row)) from None
            raise InputError(
                f"{self._place(row)}, {choice.title(position)}: {marked(error)}"
            ) from None
        labels = {role: _texts(self._cells[:, i]) for role, i in choice.labels.items()}
        if "target" in labels:
            labels["target"] = self._plain_target(choice, parser)
        yield Batch(numbers, labels, self._place, self._opening.source.size)

    def find_text(self, choice: ColumnChoice) -> list[TextColumn]:
        found = []
        for position in choice.numbers:
            cells = _texts(self._cells[:, position])
            is_number, is_text = sorted_cells(cells, self._options.missing_words or ())
            if is_text.any():
                row, is_slip = int(is_text.argmax()), bool(is_number.sum() > is_text.sum())
                fault = self._text_fault(choice, position, row)
                found.append((row, found_text(choice, position, fault, is_slip)))
        return [column for _, column in sorted(found, key=lambda pair: pair[0])]

    def _plain_target(self, choice: ColumnChoice, parser: NumberParser) -> Any:
        position = choice.labels["target"]
        cells = self._cells[:, position]
        is_typed = _is_number(cells)
        try:
            respelled = parser.respell(_texts(np.where(is_typed, "", cells)), presume_point=False)
        except CellError as error:
            place = f"{self._place(error.index)}, {choice.title(position)}"
            raise InputError(f"{place}: {marked(error)}") from None
        return _texts(np.where(is_typed, cells, np.array(respelled.to_pylist(), object)))

    def _text_fault(self, choice: ColumnChoice, position: int, row: int) -> Quoting:
        cells, place = _texts(self._cells[:, position]), self._place(row)
        return text_fault(place, choice, position, cells, row, self._options, self._lines[0])

    def _refuse_strays(self, cells: Array, fields: list[int]) -> None:
        for row, beside in enumerate(np.delete(cells, fields, axis=1)):
            if any(map(as_label, beside)):
                raise InputError(
                    f"{self._place(row)}: a cell lies beside the table's columns; clear it, name "
                    f"its column, or pass {opt.skip_footer} for rows below the table"
                )

    def _refuse_footer(self) -> None:
        """A remark below the table would pass for a row of gaps."""
        if len(self._lines) < 2 or self.schema.width < 2:
            return
        filled = [cell for cell in self._cells[-1] if as_label(cell)]
        is_apart = self._lines[-1] > self._lines[-2] + 1
        is_text = len(filled) == 1 and isinstance(filled[0], str)
        if is_text and (is_apart or len(filled[0].split()) > 1):
            raise InputError(
                f"{self._place(-1)}: the last row holds only a remark; pass "
                f"{opt.skip_footer('N')} for the rows below the table, or {opt.skip_footer(0)} if "
                "it is data"
            )

    def _note_summaries(self) -> None:
        for row, cells in enumerate(self._cells[:, :2]):
            if any(isinstance(cell, str) and SUMMARY.fullmatch(cell) for cell in cells):
                self._note(
                    f"row {self._lines[row]} is named like a total or a mean, and is read as data"
                )
                return

    def _place(self, row: int) -> str:
        return f"{self.origin}, row {self._lines[row]}"

    def _note(self, note: str) -> None:
        if (full := about(self.origin, note)) not in self._opening.notes:
            self._opening.notes.append(full)


def _as_text(rows: dict[int, list[Any]]) -> str:
    """With a line for each row from the first, so that lines and rows have the same numbers."""
    writer = csv.writer(text := io.StringIO(), delimiter="\t", lineterminator="\n")
    for line in range(min(rows, default=1), max(rows, default=0) + 1):
        writer.writerow(" ".join(as_label(cell).splitlines()) for cell in rows.get(line, ()))
    return text.getvalue()


def _is_number(cells: Array) -> Array:
    kinds = (type(cell) in (int, float) for cell in cells.flat)
    return np.fromiter(kinds, bool, cells.size).reshape(cells.shape)


def _texts(cells: Array) -> Any:
    return pa.array(map(as_label, cells), pa.string())
