"""Delimited text as records: where they end, and their cells with the line of each."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from thinwire_common.errors import InputError
from thinwire_data.readers.base.text import Chunk, count_lines

_LONGEST_QUOTED_RECORD = 32 << 20
_QUOTE = ord('"')


class Record(NamedTuple):
    line: int
    cells: list[str]


def split_records(text: str, first_line: int, delimiter: str) -> Iterator[Record]:
    """Every record but empty lines. Slow and forgiving: the reference for the fast parser."""
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))
    lines: Iterable[str] = io.StringIO(text)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = first_line
    for cells in reader:
        if cells:
            yield Record(line, cells)
        line = first_line + reader.line_num


def single_spaced(data: bytes) -> bytes:
    """Columns aligned with spaces and tabs, with one space between them. Quotes are left alone."""
    if b'"' in data:
        return data
    codes = np.frombuffer(data.replace(b"\t", b" "), np.uint8)
    is_space = codes == ord(" ")
    follows_gap = np.roll(is_space | (codes == ord("\n")), 1)
    return bytes(codes[~(is_space & follows_gap)]).replace(b" \n", b"\n")


def is_regular(data: bytes, delimiter: str) -> bool:
    """Whether a strict parser reads these whole records as `split_records` does."""
    if delimiter == " ":
        padding = (b"  ", b"\n ", b" \n", b"\t")
        if data.startswith(b" ") or any(gap in data for gap in padding):
            return False
    if b'"' not in data:
        return True
    codes = np.frombuffer(data, np.uint8)
    quotes = np.flatnonzero(codes == _QUOTE)
    if len(quotes) % 2:
        return False
    # The data ends with a line feed, which index -1 finds for a quote at the very start.
    outside = np.concatenate([codes[quotes[0::2] - 1], codes[quotes[1::2] + 1]])
    return bool(np.isin(outside, [ord(delimiter), ord("\n"), _QUOTE]).all())


def whole_records(chunks: Iterable[Chunk], delimiter: str, origin: str) -> Iterator[Chunk]:
    """Cut the chunks again so that none ends inside a quoted cell."""
    held = None
    for chunk in chunks:
        whole = chunk if held is None else Chunk(held.data + chunk.data, held.line, chunk.done)
        cut = _end_of_records(whole.data, delimiter)
        if cut == len(whole.data):
            held = None
            yield whole
            continue
        if cut:
            yield Chunk(whole.data[:cut], whole.line, whole.done)
        held = Chunk(whole.data[cut:], whole.line + count_lines(whole.data[:cut]), whole.done)
        if len(held.data) > _LONGEST_QUOTED_RECORD:
            break
    if held is not None:
        raise InputError(f'{origin}, line {held.line}: a quote (") is opened and never closed')


def _end_of_records(data: bytes, delimiter: str) -> int:
    if b'"' not in data or is_regular(data, delimiter):
        return len(data)
    gap = r" \t" if delimiter == " " else re.escape(delimiter)
    # Text may follow a closing quote only within one line. Across lines it shows that the
    # opening quote was a stray one, which would swallow the records in between.
    cell = rf'(?> *"(?>[^"\n]++|"")*+"[^{gap}\n]*+| *"(?>[^"]++|"")*+"|(?! *")[^{gap}\n]*+)'
    padding = "" if delimiter == " " else " *"
    # Before Python 3.11.5, `*+` keeps part of a failed repeat unless the group is atomic.
    records = rf"(?>{cell}{padding}(?>[{gap}]{cell}{padding})*+\n)*+"
    match = re.match(records.encode(), data)
    return match.end() if match else 0
