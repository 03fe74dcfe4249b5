"""LIBSVM (SVMlight) files: a label, then index:value pairs, on each line.

A file states neither its width nor whether it counts from 0 or 1. Its columns are therefore
labelled with their indices as written, and sites are matched by those.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_data.readers.base.array_frame import take_columns
from thinwire_data.readers.base.column_choice import ColumnChoice, Schema
from thinwire_data.readers.base.frame import Batch, Opening, check_fits
from thinwire_data.readers.base.text import Chunk, TextFile

_PAIR = r"^[0-9]{1,18}:[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|(?i:nan|inf|infinity))$"
# Past this, indices are probably hashes, and only those that occur get a column.
_WIDEST_FULL_RANGE = 1 << 21


@dataclass(frozen=True)
class _Rows:
    origin: str
    lines: Array
    targets: Any
    starts: Array
    indices: Array
    values: Array
    done: int


def open_frame(opening: Opening) -> "LibsvmFrame":
    return LibsvmFrame(opening)


class LibsvmFrame:
    """All the files of a shard as one, since together they decide its columns."""

    rows = None

    def __init__(self, opening: Opening) -> None:
        """In a stream, the files are read twice and never kept in memory."""
        self.origin = origin = opening.origin
        self._sources, self._options, self._notes = opening.sources, opening.options, opening.notes
        if opening.streaming and any(source.stamp is None for source in opening.sources):
            raise InputError(f"{origin}: LIBSVM states no width, so it cannot stream from a pipe")
        self._held: list[_Rows] | None = None if opening.streaming else []
        self._indices = self._scan()
        names = [str(index) for index in self._indices.tolist()]
        self.schema = Schema(len(names) + 1, [*names, "label"], target=len(names))

    def dtype(self, choice: ColumnChoice) -> np.dtype[Any]:
        return np.dtype(np.float64)

    def batches(self, choice: ColumnChoice, rows: int | None) -> Iterator[Batch]:
        width = len(self._indices)
        if choice.labels != {"target": width}:
            raise InputError(
                f"{self.origin}: {opt.row_id}, {opt.target} and {opt.long} do not apply to LIBSVM"
            )
        positions = range(width) if choice.numbers == list(range(width)) else choice.numbers
        for piece in self._read() if self._held is None else self._held:
            columns = np.searchsorted(self._indices, piece.indices)
            matrix = sparse.csr_array(
                (piece.values, columns, piece.starts), (len(piece.lines), width)
            )
            matrix.sort_indices()
            place = partial(_place, piece)
            _refuse_repeats(matrix, self._indices, piece)
            yield Batch(
                take_columns(matrix, positions), {"target": piece.targets}, place, piece.done
            )

    def _scan(self) -> Array:
        seen, size = np.empty(0, np.int64), 0
        for piece in self._read():
            seen = np.union1d(seen, pc.unique(pa.array(piece.indices)).to_numpy())
            if self._held is not None:
                self._held.append(piece)
                size += 2 * (piece.indices.nbytes + piece.values.nbytes)
                check_fits(size, self._options.memory, self.origin)
        if not len(seen):
            return np.ones(1, np.int64)
        return np.arange(min(seen[0], 1), seen[-1] + 1) if seen[-1] <= _WIDEST_FULL_RANGE else seen

    def _read(self) -> Iterator[_Rows]:
        offsets = itertools.accumulate((source.size for source in self._sources), initial=0)
        for source, offset in zip(self._sources, offsets, strict=False):
            for chunk in TextFile(source, self._options.encoding, self._notes).chunks():
                yield _parse(replace(chunk, done=offset + chunk.done), source.name)


def _place(piece: _Rows, row: int) -> str:
    return f"{piece.origin}, line {piece.lines[row]}"


def _parse(chunk: Chunk, origin: str) -> _Rows:
    lines = pa.array(chunk.data.decode("utf-8", "replace").split("\n"), pa.string())
    if b"#" in chunk.data or b"qid:" in chunk.data:
        lines = pc.replace_substring_regex(lines, r"#.*|\sqid:\S+", "")
    lines = pc.ascii_trim_whitespace(lines)
    kept = np.flatnonzero(pc.binary_length(lines).to_numpy())
    words = pc.ascii_split_whitespace(lines.take(kept))
    targets, pairs = pc.list_element(words, 0), pc.list_slice(words, 1)
    starts, entries = pairs.offsets.to_numpy(), pairs.flatten()
    numbers = chunk.line + kept
    if (row := pc.index(pc.match_substring(targets, ":"), True).as_py()) >= 0:
        raise InputError(f"{origin}, line {numbers[row]}: a LIBSVM line must start with a label")
    if (entry := pc.index(pc.match_substring_regex(entries, _PAIR), False).as_py()) >= 0:
        line = numbers[np.searchsorted(starts, entry, "right") - 1]
        raise InputError(
            f"{origin}, line {line}: {entries[entry].as_py()[:40]!r} is not an index:value pair"
        )
    halves = pc.split_pattern(entries, ":")
    indices = pc.cast(pc.list_element(halves, 0), pa.int64()).to_numpy()
    values = np.array(pc.cast(pc.list_element(halves, 1), pa.float64()))
    # +1 and 1 are one class.
    targets = pc.replace_substring_regex(targets, r"^\+", "")
    return _Rows(origin, numbers, targets, np.array(starts), indices, values, chunk.done)


def _refuse_repeats(matrix: Any, indices: Array, piece: _Rows) -> None:
    if matrix.has_canonical_format:
        return
    rows, columns = matrix.tocoo().coords
    entry = np.flatnonzero((np.diff(rows) == 0) & (np.diff(columns) == 0))[0]
    raise InputError(f"{_place(piece, rows[entry])}: index {indices[columns[entry]]} occurs twice")
