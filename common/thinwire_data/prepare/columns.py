"""Settles a table's columns: text is left out or encoded, and masked points are left out."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from thinwire_common import limits
from thinwire_common.arrays import Array, Block, dense
from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_data.labels.names import counted, index_of, listed
from thinwire_data.labels.spelling import as_label
from thinwire_data.notes import Quoting
from thinwire_data.prepare.blocks import converted
from thinwire_data.shard import source_of
from thinwire_data.table import BlockSource, Table

Note = Callable[[str], None]


def text_names(table: Table) -> list[str]:
    return _names(table)[table.matrix.shape[1] :]


def column_values(table: Table, name: str) -> list[str] | None:
    """A column of text or of numeric codes, spelled as labels are. None if there is no such."""
    if table.columns is None and table.matrix.shape[0]:
        raise InputError(
            f"{table.origin} has no column names for {opt.one_hot}; give them ({opt.names})"
        )
    index, width = index_of(name, _names(table)), table.matrix.shape[1]
    if index is None:
        return None
    if index >= width:
        return table.text[index - width].values
    parts = source_of(table).map_blocks(lambda block, _: dense(block[:, [index]])[:, 0])
    return ["" if value != value else as_label(value) for part in parts for value in part]


def without(table: Table, left_out: Sequence[str], added: Sequence[Block] = ()) -> Table:
    """Text that is not named stays. The `added` columns follow the numbers, and have no names."""
    names, width = _names(table), table.matrix.shape[1]
    gone = {index_of(name, names) for name in left_out}
    kept = np.array([index for index in range(width) if index not in gone], np.int64)
    text = [column for index, column in enumerate(table.text, width) if index not in gone]
    is_same = len(kept) == width and not added
    return replace(table if is_same else _with_columns(table, kept, added), text=text)


def encoded(table: Table, categories: Mapping[str, Sequence[str]], note: Note) -> Table:
    """With indicators in place of those of the columns that it has."""
    names = _names(table)
    held = {name: own for name, own in categories.items() if index_of(name, names) is not None}
    for own in held.values():
        limits.check("the number of a column's categories", len(own), limits.CATEGORIES)
    result = without(table, [*held], [_indicators(table, *pair, note) for pair in held.items()])
    if result.columns is None or not held:
        return result
    columns = result.columns + [f"{name}={value}" for name, own in held.items() for value in own]
    if repeated := [name for name, count in Counter(columns).items() if count > 1]:
        raise InputError(
            f"{table.origin}: {opt.one_hot} would make a second column {repeated[0]!r}"
        )
    return replace(result, columns=columns)


def unmasked(table: Table, fills_gaps: bool, note: Note) -> Table:
    """A grid without the points that have gaps; if gaps are filled, that have nothing else."""
    rows, width = table.matrix.shape
    counts = source_of(table).map_blocks(lambda block, _: np.isnan(dense(block)).sum(axis=0))
    gaps = sum(counts, np.zeros(width, np.int64))
    sometimes = (gaps > 0) & (gaps < rows)
    if sometimes.any() and not fills_gaps:
        note(
            f"left out {counted(int(sometimes.sum()), 'point')} masked at some times only; "
            f"{opt.missing('mean')} would fill the gaps"
        )
    kept = np.flatnonzero((gaps == 0) | (sometimes & fills_gaps))
    return table if len(kept) == width else _with_columns(table, kept, [])


def _names(table: Table) -> list[str]:
    """The numbers' and then the text's. A table without names has its columns numbered."""
    if table.columns is not None:
        return table.columns + [column.name for column in table.text]
    text = [column.position for column in table.text]
    numbers = np.setdiff1d(np.arange(table.matrix.shape[1] + len(text)), text)
    return [f"#{position + 1}" for position in (*numbers.tolist(), *text)]


def _indicators(table: Table, name: str, categories: Sequence[str], note: Note) -> Block:
    values, places = column_values(table, name) or [], {x: j for j, x in enumerate(categories)}
    codes = np.array([places.get(value, -1) for value in values], np.int64)
    if gaps := values.count(""):
        note(f"{name!r} is missing in {counted(gaps, 'row')}, where no category is set")
    if unknown := Counter(value for value in values if value and value not in places):
        said = f"the model does not know the {name!r} of {counted(unknown.total(), 'row')}"
        note(Quoting(f"{said}: {listed(unknown)}", said))
    rows = np.flatnonzero(codes >= 0)
    entries = np.ones(len(rows), np.int8), (rows, codes[rows])
    return sp.csr_array(entries, shape=(len(values), len(categories)))


def _with_columns(table: Table, kept: Array, added: Sequence[Block]) -> Table:
    source = source_of(table)
    dtype = np.result_type(source.dtype, *(part.dtype for part in added))

    def convert(block: Block, start: int) -> Block:
        rows = slice(start, start + block.shape[0])
        if sp.issparse(block):
            return sp.hstack([block[:, kept], *(x[rows] for x in added)], "csr", dtype)
        return np.hstack([block.take(kept, axis=1), *(dense(x[rows]) for x in added)], dtype=dtype)

    if table.grid and added:
        raise InputError(f"{table.origin} is a grid, whose points {opt.one_hot} cannot encode")
    return replace(
        table,
        matrix=converted(source, convert, len(kept) + sum(x.shape[1] for x in added), dtype),
        columns=None if table.columns is None else [table.columns[j] for j in kept.tolist()],
        grid=table.grid and table.grid.of_columns(kept.tolist()),
        # The first gap may have gone with its column.
        gap_refusal=None if table.gap_refusal and _loses_gaps(source, kept) else table.gap_refusal,
    )


def _loses_gaps(source: BlockSource, kept: Array) -> bool:
    gone = np.setdiff1d(np.arange(source.shape[1]), kept)
    return any(source.map_blocks(lambda block, _: np.isnan(block[:, gone].sum())))
