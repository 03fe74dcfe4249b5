"""Where the table lies in a delimited file: its delimiter, its header and its first row.

Everything is decided from the first lines. A guess that could silently lose or invent a row is
never made: the error names the option that settles it.
"""

import itertools
import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_data.labels.names import name_key
from thinwire_data.labels.spelling import trim
from thinwire_data.notes import Quoting
from thinwire_data.readers.base.column_choice import position_of
from thinwire_data.readers.base.spelling import Kind, kind_of
from thinwire_data.readers.base.text import is_utf8, not_utf8
from thinwire_data.readers.options import ReadOptions, split_names
from thinwire_data.readers.tables.csv.first_row import Verdict, judge
from thinwire_data.readers.tables.csv.records import Record, split_records

# On a tie the earlier wins: commas also occur in numbers and in prose.
_DELIMITERS = "\t;|,"


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    names: list[str] | None
    fields: list[int]  # where the columns are; other fields are padding, and must stay empty
    width: int  # fields in a usual record, with padding
    first_line: int  # of the data
    notes: list[str]


def find_dialect(text: str, first_line: int, options: ReadOptions, origin: str) -> Dialect:
    delimiter = options.delimiter
    if hint := re.match(r'"?sep=([!#-~\t])"?[,;\t]*\n', text, re.IGNORECASE):
        delimiter, text, first_line = delimiter or hint[1], text[hint.end() :], first_line + 1
    if delimiter is None:
        sample = _best_sample(text, first_line, options)
    else:
        sample = _Sample(text, first_line, delimiter, options)
    if not sample.records:
        raise InputError(f"{origin} is empty: it holds neither a header nor a row")
    return _Finder(sample, options, origin).dialect()


class _Sample:
    """The first records under one delimiter."""

    def __init__(self, text: str, first_line: int, delimiter: str, options: ReadOptions) -> None:
        self.delimiter = delimiter
        found = split_records(text, first_line, delimiter)
        trimmed = (Record(line, [trim(cell) for cell in cells]) for line, cells in found)
        self.records = [record for record in trimmed if any(record.cells)]
        words = options.missing_words or ()
        self.kinds = {
            line: [kind_of(cell, words) for cell in cells] for line, cells in self.records
        }
        with_numbers = [
            record
            for record in self.records
            if Kind.NUMBER in self.kinds[record.line] and not _is_comment(record)
        ]
        overall = Counter(len(record.cells) for record in self.records)
        widths = Counter(len(record.cells) for record in with_numbers) or overall
        self.width = max(widths, key=lambda w: (widths[w], overall[w], w), default=0)
        self.data = [record for record in with_numbers if len(record.cells) == self.width]

    @property
    def score(self) -> tuple[int, bool]:
        """How many rows this delimiter explains, and whether a header fits above them."""
        if self.width < 2 or not self.data:
            return 0, False
        above = [record for record in self.records if record.line < self.data[0].line]
        return len(self.data), not above or len(above[-1].cells) == self.width

    @property
    def is_all_numbers(self) -> bool:
        rows = self.data[1:] or self.data
        return bool(rows) and all(Kind.TEXT not in self.kinds[record.line] for record in rows)


def _best_sample(text: str, first_line: int, options: ReadOptions) -> _Sample:
    comma_is_decimal = options.decimal == "," and '"' not in text
    marks = [mark for mark in _DELIMITERS if mark in text and (mark != "," or not comma_is_decimal)]
    samples = [_Sample(text, first_line, mark, options) for mark in marks]
    best = max(samples, key=lambda sample: sample.score, default=None)
    if best is not None and best.score[1] and best.is_all_numbers:
        return best
    spaced = _Sample(text, first_line, " ", options)
    if best is not None and best.score[0]:
        is_better = spaced.score > best.score or (
            spaced.score == best.score and not best.is_all_numbers
        )
        return spaced if spaced.is_all_numbers and is_better else best
    widest = max(samples, key=lambda sample: sample.width, default=None)
    if widest is not None and widest.width > 1 and not (spaced.data and spaced.is_all_numbers):
        return widest
    if spaced.score[0] and options.thousands != " ":
        return spaced
    return _Sample(text, first_line, ";" if comma_is_decimal else ",", options)


def _is_comment(record: Record) -> bool:
    return re.match(r"[#%]+(\s|$)", record.cells[0]) is not None


class _Finder:
    def __init__(self, sample: _Sample, options: ReadOptions, origin: str) -> None:
        self._sample, self._options, self._origin = sample, options, origin
        self._records = sample.records
        self._body = sample.data[1:] or sample.data
        self._notes: list[str] = []

    def dialect(self) -> Dialect:
        header, start = self._split()
        rows = self._records[start:]
        names = None if header is None else self._names(header)
        top = header or rows[0]
        if top.line > self._records[0].line:
            skipped = " ".join(filter(None, self._records[0].cells))[:40]
            note = f"skipped what stands above line {top.line}"
            self._notes.append(Quoting(f"{note}: {skipped!r}", note))
        if header is None and self._options.header is None:
            self._notes.append(f"found no header: line {top.line} is read as data")
            self._refuse_split_decimals(rows)
        fields = self._fields(names, rows)
        return Dialect(
            self._sample.delimiter,
            None if names is None else [names[field] for field in fields],
            fields,
            max(self._sample.width, fields[-1] + 1),
            rows[0].line if rows else top.line + 1 + "".join(top.cells).count("\n"),
            self._notes,
        )

    def _split(self) -> tuple[Record | None, int]:
        """The header if there is one, and the index of the first record of data."""
        options, records = self._options, self._records
        if options.header is not False and (named := self._named_by_options()) is not None:
            return records[named], named + 1
        if options.skip_lines is not None:
            at = 0
        elif options.header is False:
            at = next((i for i, record in enumerate(records) if not self._is_remark(record)), 0)
        else:
            at = self._first_full()
        if options.header is False:
            return None, at
        is_first = at == 0 or self._has_text(records[at]) or _is_comment(records[at - 1])
        if options.header and is_first:
            return records[at], at + 1
        if (is_first or not self._is_named(records[at - 1])) and self._is_header(at):
            self._refuse_second_header(at)
            return records[at], at + 1
        return self._above_data(at)

    def _named_by_options(self) -> int | None:
        """The record that holds the names which the options use."""
        options = self._options
        row_ids = split_names(options.row_id or "")
        if any(options.row_id in record.cells for record in self._records):
            row_ids = [options.row_id or ""]
        lists = (options.long, options.columns, options.drop, row_ids, [options.target or ""])
        used = [name for names in lists for name in names or () if name]
        wanted = {name_key(name) for name in options.names or used if not re.match(r"#?\d", name)}
        last = 1 if options.skip_lines is not None else len(self._records)
        for at, record in enumerate(self._records[:last] if wanted else []):
            if self._is_full(record) and wanted <= {name_key(cell) for cell in record.cells}:
                return at
            if self._sample.width > 2 and self._is_full(record) and not self._has_text(record):
                break  # the data has begun
        return None

    def _first_full(self) -> int:
        """Titles and export details fill fewer cells than the table, or a gap follows them."""
        records = self._records
        full = (at for at, r in enumerate(records) if self._is_full(r) and not self._is_remark(r))
        first = next(full, 0)
        for at in range(first + 1, len(records)):
            if not (self._body and self._is_named(records[at]) and self._is_full(records[at])):
                break
            if records[at].line > records[at - 1].line + 1 and self._is_followed_closely(at):
                first = at
        return first

    def _is_followed_closely(self, at: int) -> bool:
        return (
            at + 1 < len(self._records) and self._records[at + 1].line == self._records[at].line + 1
        )

    def _is_header(self, at: int) -> bool:
        record = self._records[at]
        if self._sample.data:
            below = [row.cells for row in self._sample.data if row.line > record.line]
            verdict = judge(record.cells, self._sample.kinds[record.line], self._numeric, below)
        else:  # in a log of events, names and records are all text
            is_events = len(self._options.long or ()) == 2 and not self._is_long_by_name()
            verdict = Verdict.UNCLEAR if is_events else Verdict.HEADER
        if verdict is Verdict.UNCLEAR:
            shown = self._sample.delimiter.join(record.cells)[:50]
            raise InputError(
                f"{self._origin}, line {record.line}: {shown!r} may be column names or a row of "
                f"data; pass {opt.header} or {opt.no_header}"
            )
        return verdict is Verdict.HEADER

    def _is_long_by_name(self) -> bool:
        fields = self._options.long or ()
        return not self._options.names and any(position_of(f, None) is None for f in fields)

    def _refuse_second_header(self, at: int) -> None:
        following = self._records[at + 1 : at + 2]
        if self._body and following and len(self._numeric) > 1 and self._is_named(following[0]):
            line = following[0].line
            raise InputError(
                f"{self._origin}, line {line}: a second row of text ({following[0].cells[-1]!r}) "
                "follows the header, such as units or names under groups; pass "
                f"{opt.skip_lines(line - 1)} to take it as the header, and {opt.names} if it does "
                "not name the columns"
            )

    def _refuse_split_decimals(self, rows: list[Record]) -> None:
        """One column of decimal commas looks like two of whole numbers, but for -0,5 or 3,05."""
        lines = [",".join(row.cells) for row in rows]
        is_guessed = self._sample.delimiter == "," and self._options.delimiter is None
        if not is_guessed or not all(re.fullmatch(r"-?\d+,\d+", line) for line in lines):
            return
        for row, line in zip(rows, lines, strict=True):
            if re.search(r"^-0,|,0\d", line):
                raise InputError(
                    f"{self._origin}, line {row.line}: {line!r} may be one number or two; pass "
                    f"{opt.decimal(repr(','))} or {opt.delimiter(repr(','))}"
                )

    def _above_data(self, at: int) -> tuple[Record | None, int]:
        """The record at `at` is data. Above it may be rows with gaps, or a header with gaps."""
        while at and not self._is_remark(self._records[at - 1]):
            if self._has_text(self._records[at - 1]):
                break
            at -= 1
        if at == 0:
            return None, 0
        above = self._records[at - 1]
        if _is_comment(above):
            return self._header_in_comment(above), at
        if len(above.cells) >= self._filled[-1] + 1 or self._options.header:
            return above, at
        if self._lacks_name_of_row_ids(above):
            return Record(above.line, ["", *above.cells]), at
        raise InputError(
            f"{self._origin}, line {above.line} has {len(above.cells)} fields and the rows below "
            f"it {self._sample.width}; if it is a title, pass {opt.skip_lines(above.line)}; if it "
            f"is the header, complete it, or check {opt.delimiter} and {opt.decimal}"
        )

    def _header_in_comment(self, comment: Record) -> Record | None:
        """NumPy's savetxt writes the header as a comment."""
        cells = [comment.cells[0].lstrip("#% "), *comment.cells[1:]]
        cells = cells if cells[0] or self._sample.delimiter != " " else cells[1:]
        fits = len(cells) == self._sample.width > 1 and len(set(cells)) == len(cells)
        return Record(comment.line, cells) if fits else None

    def _lacks_name_of_row_ids(self, header: Record) -> bool:
        """R's write.table. With commas, the extra field may come from a decimal comma instead."""
        is_one_short = 2 <= len(header.cells) == self._sample.width - 1
        return is_one_short and self._sample.delimiter != "," and self._options.long is None

    def _names(self, header: Record) -> list[str]:
        for name in header.cells:
            if not is_utf8(name):
                raise not_utf8(f"{self._origin}, line {header.line}", name)
        return header.cells

    def _fields(self, names: list[str] | None, rows: list[Record]) -> list[int]:
        used = {field for row in rows for field, cell in enumerate(row.cells) if cell}
        if names is None:
            usual = [field for field in used if field < self._sample.width] or [0]
            return list(range(min(usual), max(usual) + 1))
        used |= set() if rows else {0}
        return [field for field, name in enumerate(names) if name or field in used]

    @cached_property
    def _numeric(self) -> list[int]:
        """The fields that hold numbers in the rows."""
        options, width = self._options, self._sample.width
        if options.format == "counts" and width == 2:
            return [1]
        for name in (options.long or ())[2:]:
            if (value := position_of(name, options.names)) is not None:
                return [min(value, width - 1)]
        columns = zip(*(self._sample.kinds[record.line] for record in self._body), strict=True)
        return [
            field
            for field, kinds in enumerate(columns)
            if kinds.count(Kind.NUMBER) > kinds.count(Kind.TEXT)
        ]

    @cached_property
    def _filled(self) -> list[int]:
        """The fields that most rows fill."""
        rows = self._body or [r for r in self._records if len(r.cells) == self._sample.width]
        columns = zip(*(record.cells for record in rows), strict=True)
        filled = [i for i, cells in enumerate(columns) if 2 * sum(map(bool, cells)) >= len(cells)]
        return filled or [0]

    def _is_full(self, record: Record) -> bool:
        # The first column may be an index without a name.
        needed = self._filled[1:] or self._filled
        return all(field < len(record.cells) and record.cells[field] for field in needed)

    def _number_kinds(self, record: Record) -> list[Kind]:
        kinds = self._sample.kinds[record.line]
        return [kinds[i] for i in itertools.takewhile(lambda i: i < len(kinds), self._numeric)]

    def _has_text(self, record: Record) -> bool:
        """Whether the record cannot be a row of data, even one with gaps."""
        kinds = self._number_kinds(record)
        is_short = len(record.cells) <= self._filled[-1]
        return Kind.TEXT in kinds or (is_short and Kind.NUMBER not in kinds)

    def _is_named(self, record: Record) -> bool:
        """Whether every column of numbers has text here."""
        kinds = self._number_kinds(record)
        return len(kinds) == len(self._numeric) and set(kinds) == {Kind.TEXT}

    def _is_remark(self, record: Record) -> bool:
        """A comment, unless it is a row whose label happens to start like one."""
        fits = len(record.cells) == self._sample.width and not self._has_text(record)
        return _is_comment(record) and not fits
