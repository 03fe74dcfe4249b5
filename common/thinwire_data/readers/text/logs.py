"""Records of (row, column, value) or (key, count), added up into a sparse matrix."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from thinwire_common.arrays import Array, Block, dense
from thinwire_common.errors import InputError
from thinwire_data.labels.arrow import text_order
from thinwire_data.readers.base.frame import Batch, check_fits
from thinwire_data.readers.options import ReadOptions
from thinwire_data.suspicions import near_notes
from thinwire_data.table import Table

_MERGE_AFTER_BYTES = 256 << 20


@dataclass(frozen=True)
class _Entries:
    rows: Any  # Arrow dictionary arrays
    columns: Any
    values: Array

    @property
    def nbytes(self) -> int:
        return int(self.rows.nbytes + self.columns.nbytes + self.values.nbytes)


def add_up(batches: Iterable[Batch], options: ReadOptions, origin: str, notes: list[str]) -> Table:
    """Repeats are merged along the way, so memory follows the distinct entries, not the log."""
    pending: list[_Entries] = []
    size, budget = 0, min(_MERGE_AFTER_BYTES, (options.memory or 1 << 62) // 8)
    for batch in batches:
        pending.append(_entries(batch, is_counts=options.long is None))
        size += pending[-1].nbytes
        if size > budget:
            pending = [_merged(pending)]
            size = pending[0].nbytes
            check_fits(size, options.memory, origin)
            budget = max(budget, 2 * size)
    matrix, rows, columns = _matrix(pending)
    if not np.isfinite(matrix.data).all():
        raise InputError(f"{origin}: repeated entries add up to more than a 64-bit number holds")
    matrix.eliminate_zeros()
    names = columns.to_pylist()
    if options.long is None:
        matrix.resize((len(rows), 1))
        names = ["count"]
    labels = rows.to_pylist()
    notes += near_notes(labels, "row labels", origin) + near_notes(names, "column labels", origin)
    return Table(matrix, origin, names, labels, is_log=True, notes=notes)


def _entries(batch: Batch, is_counts: bool) -> _Entries:
    keys = batch.labels["row"]
    has_values = batch.numbers.shape[1] > 0
    values = np.array(dense(batch.numbers)[:, 0], np.float64) if has_values else np.ones(len(keys))
    if not is_counts:
        return _Entries(
            keys.dictionary_encode(), batch.labels["column"].dictionary_encode(), values
        )
    if (values < 0).any():
        row = int(np.argmax(values < 0))
        raise InputError(
            f"{batch.place(row)}: the count of {keys[row].as_py()!r} is {values[row]:.15g}; "
            "counts cannot be negative, because the estimates rely on no site cancelling "
            "another's counts"
        )
    only = pa.array(["count"], pa.large_string())
    column = pa.DictionaryArray.from_arrays(np.zeros(len(values), np.int8), only)
    # Keys seldom repeat within a batch, so they are hashed only once, when all are known.
    rows = pa.DictionaryArray.from_arrays(np.arange(len(keys), dtype=np.int32), keys)
    return _Entries(rows, column, values)


def _merged(pieces: list[_Entries]) -> _Entries:
    matrix, rows, columns = _matrix(pieces)
    entries = matrix.tocoo()
    encoded = pa.DictionaryArray.from_arrays
    return _Entries(encoded(entries.row, rows), encoded(entries.col, columns), entries.data)


def _matrix(pieces: list[_Entries]) -> tuple[Block, Any, Any]:
    rows, row_labels = _sorted_codes([piece.rows for piece in pieces])
    columns, column_labels = _sorted_codes([piece.columns for piece in pieces])
    values = np.concatenate([np.empty(0), *(piece.values for piece in pieces)])
    matrix = sparse.csr_array((values, (rows, columns)), (len(row_labels), len(column_labels)))
    matrix.sum_duplicates()
    return matrix, row_labels, column_labels


def _sorted_codes(pieces: list[Any]) -> tuple[Array, Any]:
    """The distinct labels in text order, and each entry's position among them."""
    known = [pa.array([], pa.large_string()), *(piece.dictionary for piece in pieces)]
    merged = pa.concat_arrays(known).dictionary_encode()
    order = text_order(merged.dictionary)
    rank = np.empty(len(order), np.int32)
    rank[order] = np.arange(len(order))
    ranks = rank[merged.indices.to_numpy()]
    starts = np.cumsum([len(labels) for labels in known])
    codes = [ranks[start:][p.indices.to_numpy()] for start, p in zip(starts, pieces, strict=False)]
    return np.concatenate([np.empty(0, np.int32), *codes]), merged.dictionary.take(order)
