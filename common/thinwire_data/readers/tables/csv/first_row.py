"""Whether the first record of a table names its columns."""

import enum
import itertools
import re

import numpy as np

from thinwire_common.arrays import Array
from thinwire_data.readers.base.spelling import Kind

_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?", re.ASCII)
# One row of data in 20,000 has so many values in order by chance.
_FEWEST_IN_ORDER = 8
# Rounding makes even steps differ by this part of their size at most.
_EVEN = 0.1
# A row is unlike so many others if it lies this many times their range outside it.
_FEWEST_ROWS, _FAR = 10, 3


class Verdict(enum.Enum):
    HEADER = enum.auto()
    DATA = enum.auto()
    UNCLEAR = enum.auto()


def judge(
    cells: list[str], kinds: list[Kind], numeric: list[int], rows: list[list[str]]
) -> Verdict:
    """`numeric` lists the fields that hold numbers in the `rows` below."""
    if len(cells) > 1 and not cells[0] and _counts_from_zero(cells[1:]):
        return Verdict.HEADER  # pandas, with an index and without names
    fields = [field for field in numeric if field < len(cells)]
    texts = [field for field in fields if kinds[field] is Kind.TEXT]
    numbers = [field for field in fields if kinds[field] is Kind.NUMBER]
    if len(texts) > len(numbers):
        return Verdict.HEADER
    if texts:
        names_a_series = texts == [0] and _is_series([cells[field] for field in numbers])
        return Verdict.HEADER if names_a_series else Verdict.UNCLEAR
    if numbers and not cells[0] and all(row[0] for row in rows):
        return Verdict.UNCLEAR  # a missing value, or the corner above an index
    below = [[row[field] for field in numbers] for row in rows]
    return _judge_numbers([cells[field] for field in numbers], below)


def _judge_numbers(cells: list[str], rows: list[list[str]]) -> Verdict:
    """Columns may be named by numbers: pandas' 0, 1, 2, or years, or wavelengths."""
    has_only_fractions = bool(rows) and not any(_is_whole(cell) for row in rows for cell in row)
    if _counts_from_zero(cells):
        if has_only_fractions:
            return Verdict.HEADER if len(cells) > 2 else Verdict.UNCLEAR
        return Verdict.UNCLEAR if len(cells) > 1 else Verdict.DATA
    if _is_axis(cells, rows):
        return Verdict.UNCLEAR
    if not rows or any(_is_series(row) for row in rows):
        return Verdict.DATA
    is_numbering = len(cells) > 2 and _is_rising(cells) and has_only_fractions
    return Verdict.UNCLEAR if is_numbering or _is_series(cells) else Verdict.DATA


def _is_axis(cells: list[str], rows: list[list[str]]) -> bool:
    """Wavelengths, masses or times, however rounded or spaced: in order, unlike the rows."""
    if len(cells) < 3 or not rows or not _is_ordered(first := _values(cells)):
        return False
    below = np.array([_values(row) for row in rows])
    if len(rows) >= _FEWEST_ROWS:
        low, high = np.fmin.reduce(below), np.fmax.reduce(below)
        if (np.maximum(low - first, first - high) > _FAR * (high - low)).all():
            return True
    if any(map(_is_ordered, below)):
        return False
    steps = np.diff(first)
    is_even = len(cells) > 3 and first.min() > 100 and np.ptp(steps) < _EVEN * abs(steps.mean())
    return bool(is_even) or len(cells) >= _FEWEST_IN_ORDER


def _values(cells: list[str]) -> Array:
    plain = (cell.replace(",", ".") for cell in cells)
    return np.array([float(cell) if _PLAIN.fullmatch(cell) else np.nan for cell in plain])


def _is_ordered(values: Array) -> bool:
    return bool((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all())


def _is_whole(cell: str) -> bool:
    return re.fullmatch(r"-?[0-9]{1,18}", cell) is not None


def _counts_from_zero(cells: list[str]) -> bool:
    return bool(cells) and cells == [str(position) for position in range(len(cells))]


def _is_rising(cells: list[str]) -> bool:
    return all(map(_is_whole, cells)) and all(int(a) < int(b) for a, b in itertools.pairwise(cells))


def _is_series(cells: list[str]) -> bool:
    """Years in either order, or evenly spaced values as on an instrument's axis."""
    if len(cells) < 2 or not all(re.fullmatch(r"[0-9]{1,9}([.,][0-9]+)?", c) for c in cells):
        return False
    values = [float(cell.replace(",", ".")) for cell in cells]
    are_years = all(1900 <= value <= 2100 for value in values)
    if are_years and (_is_rising(cells) or _is_rising(cells[::-1])):
        return True
    steps = {round(b - a, 6) for a, b in itertools.pairwise(values)}
    return (
        len(steps) == 1
        and steps != {0}
        and (len(cells) > 5 or (len(cells) > 3 and min(values) > 100))
    )
