"""Matrix Market files. SciPy parses them, once every line is known to hold only what it should.

On its own it stops reading a number at the first odd character, so that 1,5 becomes 1.
"""

import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from thinwire_common.arrays import Block
from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_data.readers.base.array_frame import ArrayFrame, canonical
from thinwire_data.readers.base.frame import Opening, check_fits
from thinwire_data.readers.base.spelling import INFINITY
from thinwire_data.readers.base.text import Chunk, TextFile, count_lines

_WHOLE = rb"[-+]?[0-9]++"
_REAL = rb"[-+]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?"


@dataclass(frozen=True)
class _Banner:
    is_sparse: bool
    field: bytes

    def lines(self, allow_nan: bool) -> re.Pattern[bytes]:
        """Matches as many lines of entries as are well formed."""
        real = rb"(?:%s|(?i:nan))" % _REAL if allow_nan else _REAL
        value = {b"pattern": [], b"integer": [_WHOLE]}.get(self.field, [real])
        entry = rb"[ \t]++".join([rb"[0-9]++"] * (2 * self.is_sparse) + value)
        # Before Python 3.11.5, `*+` keeps part of a failed repeat unless the group is atomic.
        return re.compile(rb"(?>[ \t]*+(?:%s[ \t]*+)?\n)*+" % entry)


def open_frame(opening: Opening) -> ArrayFrame:
    return ArrayFrame.holding(opening.source, read_matrix(opening))


def read_matrix(opening: Opening) -> Block:
    from scipy.io import mmread

    source, options, notes = opening.source, opening.options, opening.notes
    text = io.BytesIO()
    for data in _checked(TextFile(source, options.encoding, notes).chunks(), opening):
        text.write(data)
        check_fits(text.tell(), options.memory, source.name)
    text.seek(0)
    try:
        matrix = mmread(text, spmatrix=False)
    except (ValueError, OverflowError, RuntimeError, MemoryError) as error:
        raise InputError(f"{source.name} is not valid Matrix Market: {error}") from error
    _check_triangle(text.getvalue(), matrix, source.name)
    return matrix if isinstance(matrix, np.ndarray) else canonical(matrix, source.name)


def _check_triangle(text: bytes, matrix: Any, origin: str) -> None:
    """Of a symmetric matrix, SciPy fills in what is not listed, and adds up what is twice."""
    symmetry = text[: text.index(b"\n")].lower().split()[4].decode(errors="replace")
    if symmetry == "general":
        return
    fault, is_skew = f"{origin} is declared {symmetry}, but", symmetry.startswith("skew")
    size, width = matrix.shape
    if size != width:
        raise InputError(f"{fault} is not square")
    listed = len(re.findall(rb"(?m)^[ \t]*[^%\s]", text)) - 1
    if isinstance(matrix, np.ndarray):
        if listed != (needed := size * (size + 1) // 2 - size * is_skew):
            raise InputError(f"{fault} lists {listed:,} of the {needed:,} values of one triangle")
        return
    # The listed entries come first, and their mirror images after them.
    rows, columns = (index[:listed].astype(np.int64) for index in matrix.coords)
    if is_skew and matrix.data[:listed][rows == columns].any():
        raise InputError(f"{fault} has entries on its diagonal")
    below, above = (rows * size + columns)[rows > columns], (columns * size + rows)[rows < columns]
    if len(both := np.intersect1d(below, above)):
        row, column = (int(index) + 1 for index in divmod(both[0], size))
        raise InputError(
            f"{fault} lists both ({row}, {column}) and ({column}, {row}); list one triangle, or "
            "declare it general"
        )


def _checked(chunks: Iterator[Chunk], opening: Opening) -> Iterator[bytes]:
    origin = opening.origin
    head = next(chunks, Chunk(b"", 1, 0))
    preamble = re.match(rb"\s*(%%[^\n]*)\n(?>[ \t]*+(?:%[^\n]*)?\n)*+[ \t0-9]+\n", head.data)
    if preamble is None:
        raise InputError(
            f"{origin} is not valid Matrix Market: it must start with a %%MatrixMarket line, "
            "any comments, and a line with its sizes"
        )
    banner = _banner(preamble[1], origin)
    lines = banner.lines(allow_nan=opening.keeps_gaps or opening.options.missing != "refuse")
    yield b"%%MatrixMarket" + preamble[0].lstrip()[len(b"%%MatrixMarket") :]
    for chunk in itertools.chain([head.after(count_lines(preamble[0]))], chunks):
        match = lines.match(chunk.data)
        if (end := match.end() if match else 0) < len(chunk.data):
            line = chunk.data[end : chunk.data.index(b"\n", end)].decode("utf-8", "replace")
            place = f"{origin}, line {chunk.line + count_lines(chunk.data[:end])}"
            raise _fault(place, line, banner)
        yield chunk.data.replace(b"+", b"")  # SciPy refuses a leading plus


def _banner(line: bytes, origin: str) -> _Banner:
    words = line.lower().split()
    if len(words) < 5 or words[0] != b"%%matrixmarket":
        raise InputError(f"{origin}, line 1: {line[:60]!r} is not a Matrix Market header")
    if words[3] == b"complex":
        raise InputError(f"{origin} holds complex numbers; only real ones are supported")
    return _Banner(words[2] == b"coordinate", words[3])


def _fault(place: str, line: str, banner: _Banner) -> InputError:
    words = line.split() or [line]
    if banner.is_sparse and len(words) == 3:
        place += f" (row {words[0]}, column {words[1]})"
    if INFINITY.fullmatch(words[-1]):
        return InputError(f"{place}: the value is infinite")
    if words[-1].lower() == "nan":
        return InputError(f"{place}: the value is missing (NaN); see {opt.missing}")
    field = banner.field.decode("ascii", "replace")
    return InputError(f"{place}: {line[:60]!r} is not an entry of this {field} matrix")
