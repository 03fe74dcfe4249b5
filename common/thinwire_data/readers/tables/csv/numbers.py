"""Cells of text to numbers, under the one convention that their file shows."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_data.labels.spelling import PADDING
from thinwire_data.readers.base import spelling
from thinwire_data.readers.base.spelling import OTHER_MARK, PLAIN_GROUP_MARKS, Kind
from thinwire_data.readers.options import ReadOptions


class CellError(InputError):
    """A fault in the cell at `index`, whose place only the caller knows."""

    def __init__(self, index: int, fault: str, is_text: bool = False) -> None:
        super().__init__(fault)
        self.index, self.is_text = index, is_text


class NumberParser:
    """Learns a file's marks from the first cells that can be read only one way, and keeps them."""

    def __init__(self, options: ReadOptions, note: Callable[[str], None]) -> None:
        self.decimal = options.decimal or OTHER_MARK.get(options.thousands or "")
        self._grouped = options.thousands in OTHER_MARK
        self._missing_words = options.missing_words or ()
        self._note = note

    def parse(self, cells: Any, presume_point: bool) -> Array:
        """Numbers for an Arrow array of strings, with NaN for the missing ones."""
        cells = pc.utf8_trim(cells, PADDING)
        lower = pc.ascii_lower(cells)
        words = [*spelling.MISSING_WORDS, *(word.lower() for word in self._missing_words)]
        cells = pc.if_else(pc.is_in(lower, pa.array(words)), None, cells)
        for word, digit in spelling.TRUTH_VALUES.items():
            if pc.any(is_word := pc.equal(lower, word)).as_py():
                self._note("read true as 1 and false as 0")
                cells = pc.if_else(is_word, digit, cells)
        if self.decimal is None:
            self._learn_decimal(cells, presume_point)
        plain = self._plain(cells, self.decimal or ".")
        values = np.array(pc.cast(plain, pa.float64()).to_numpy(zero_copy_only=False))
        if len(overflows := np.flatnonzero(np.isinf(values))):
            index = int(overflows[0])
            raise CellError(index, f"{cells[index].as_py()!r} is infinite as a 64-bit number")
        return values

    def respell(self, cells: Any, presume_point: bool) -> Any:
        """Text stays as it is, but numbers in the file's spelling become what `float` reads."""
        cells = pc.utf8_trim(cells, PADDING)
        if self.decimal is None:
            self._learn_decimal(cells, presume_point)
        decimal = self.decimal or "."
        is_number = pc.match_substring_regex(cells, spelling.any_grouping(decimal))
        plain = self._plain(pc.if_else(is_number, cells, None), decimal)
        return pc.if_else(is_number, plain, cells)

    def _learn_decimal(self, cells: Any, presume_point: bool) -> None:
        fits = {mark: _matches(cells, spelling.any_grouping(mark)) for mark in ".,"}
        votes = {mark: np.count_nonzero(fits[mark] & ~fits[OTHER_MARK[mark]]) for mark in ".,"}
        if any(votes.values()):
            self.decimal = max(votes, key=lambda mark: votes[mark])
            if self.decimal == ",":
                self._note("read numbers with a decimal comma")
            return
        unclear = fits["."] & _matches(cells, "," if presume_point else "[.,]")
        if unclear.any():
            raise _ambiguous(cells, int(unclear.argmax()))
        if presume_point and (fits["."] & _matches(cells, "[.]")).any():
            self.decimal = "."

    def _plain(self, cells: Any, decimal: str) -> Any:
        other = OTHER_MARK[decimal]
        if not _matches(cells, spelling.number_pattern(decimal, PLAIN_GROUP_MARKS), True).all():
            self._check_groups(cells, decimal)
        if _matches(cells, f"[{other}{PLAIN_GROUP_MARKS}{spelling.MINUS_SIGN}]").any():
            cells = pc.replace_substring_regex(cells, f"[{other}{PLAIN_GROUP_MARKS}]", "")
            cells = pc.replace_substring(cells, spelling.MINUS_SIGN, "-")
        return pc.replace_substring(cells, ",", ".") if decimal == "," else cells

    def _check_groups(self, cells: Any, decimal: str) -> None:
        """Some cell is no plain number: accept it only as one with proven groups of digits."""
        other = OTHER_MARK[decimal]
        valid = _matches(cells, spelling.any_grouping(decimal), True)
        if not valid.all():
            raise _not_a_number(cells, int(valid.argmin()), decimal)
        if not self._grouped:
            grouped = _matches(cells, f"[{other}]")
            if not (grouped & ~_matches(cells, spelling.any_grouping(other))).any():
                raise _ambiguous(cells, int(grouped.argmax()))
            self._grouped = True
            self._note(f"read {other!r} as the mark between thousands")


def sorted_cells(cells: Any, missing_words: tuple[str, ...]) -> tuple[Array, Array]:
    """Which cells are numbers under some convention, and which are text. The rest are gaps."""
    lower = pc.ascii_lower(pc.utf8_trim(cells, PADDING))
    words = [*spelling.MISSING_WORDS, *(word.lower() for word in missing_words)]
    is_gap = np.asarray(pc.is_in(lower, pa.array(words)))
    patterns = [*map(spelling.any_grouping, ".,"), f"^({spelling.INFINITY.pattern}|true|false)$"]
    is_number = _matches(lower, "|".join(patterns))
    return is_number & ~is_gap, ~(is_number | is_gap)


def _matches(cells: Any, pattern: str, missing: bool = False) -> Array:
    found = pc.match_substring_regex(cells, pattern).fill_null(missing)
    return np.asarray(found.to_numpy(zero_copy_only=False))


def _ambiguous(cells: Any, index: int) -> CellError:
    cell = cells[index].as_py()
    mark = "," if "," in cell else "."
    return CellError(
        index,
        f"{cell!r} is ambiguous: {mark!r} may be a decimal mark or stand between thousands; pass "
        f"{opt.decimal(repr(mark))} or {opt.thousands(repr(mark))}",
    )


def _not_a_number(cells: Any, index: int, decimal: str) -> CellError:
    cell = cells[index].as_py()
    if spelling.INFINITY.fullmatch(cell):
        return CellError(index, f"{cell!r} is infinite")
    if spelling.kind_of(cell) is Kind.NUMBER:
        return CellError(
            index,
            f"{cell!r} does not fit the decimal mark {decimal!r} that holds for this file; use "
            f"one mark throughout, and state it with {opt.decimal}",
        )
    return CellError(index, f"{cell[:60]!r} is not a number", is_text=True)
