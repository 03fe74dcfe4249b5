"""Puts together, on this machine, files that each hold only a part of every row."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from thinwire.models.scoring import Note, Rows, lined_up
from thinwire_common.arrays import Array, Block
from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_data.labels import joins, matching, pairing
from thinwire_data.labels.lining_up import Columns
from thinwire_data.shard import Shard
from thinwire_data.sources import memory
from thinwire_data.table import BlockSource, Table

_MATCH = f"give {opt.match('union')} or {opt.match('intersection')}"


def pooled(
    tables: Sequence[Table], columns: Columns, partition: str, match: str, note: Note
) -> Rows:
    """The whole matrix of a `sum` or `columns` partition, with a model's columns."""
    if partition == "columns":
        return lined_up(_side_by_side(tables, match, note), columns, match, note)
    tables = [table for table in tables if table.matrix.shape[0]] or tables[:1]
    labels, height, places = _match_rows(tables, match, note)
    total = None
    for table, own in zip(tables, places, strict=True):
        share = _placed(lined_up(table, columns, match, note).source, own, height)
        total = share if total is None else total + share
    return Rows(memory.InMemory(total), labels)


def _side_by_side(tables: Sequence[Table], match: str, note: Note) -> Table:
    labels, height, places = _match_rows(tables, match, note)
    parts = [_placed(Shard(t).source, own, height) for t, own in zip(tables, places, strict=True)]
    matrix = sp.hstack(list(map(sp.csr_array, parts))) if any(map(sp.issparse, parts)) else None
    named = _all_or_none(tables, "column names", [table.columns for table in tables])
    return Table(
        np.hstack(parts) if matrix is None else matrix,
        " + ".join(table.origin for table in tables),
        [name for table in tables for name in table.columns or ()] if named else None,
        labels,
        is_log=all(table.is_log for table in tables),
    )


def _match_rows(
    tables: Sequence[Table], match: str, note: Note
) -> tuple[list[str] | None, int, list[Array]]:
    """The labels and number of the whole matrix's rows, and where each table's go."""
    if not _all_or_none(tables, "row labels", [table.rows for table in tables]):
        _check_positions(tables, note)
        heights = {table.matrix.shape[0]: table.origin for table in tables}
        if len(heights) > 1:
            found = ", ".join(f"{origin} has {height:,}" for height, origin in heights.items())
            raise InputError(
                f"the files' numbers of rows differ: {found}; is {opt.partition} right?"
            )
        (height,) = heights
        return None, height, [np.arange(height)] * len(tables)
    labels = [_distinct_rows(table) for table in tables]
    match = "union" if all(table.is_log for table in tables) else match
    kept = matching.joined(labels, intersect=match == "intersection")
    files = {table.origin: own for table, own in zip(tables, labels, strict=True)}
    holders = joins.holders(files)
    common = sum(count == len(files) for count in holders.values())
    near = joins.near_names("row labels", files) if common < len(holders) else None
    for table in tables:
        if match == "same" and not table.is_log and (lacking := len(kept) - len(table.rows or ())):
            raise InputError(
                f"{table.origin} lacks {lacking:,} of the {len(kept):,} row labels that the "
                f"files have between them; {near or _MATCH}"
            )
    if common < len(holders):
        sizes = {origin: len(own) for origin, own in files.items()}
        note(joins.summary("row labels", sizes, len(holders), common, match == "intersection"))
    if near:
        note(near)
    return kept, len(kept), matching.positions_in(kept, labels)


def _check_positions(tables: Sequence[Table], note: Note) -> None:
    pairing.check_dropped_rows({t.origin: pairing.dropped_digest(t.dropped_rows) for t in tables})
    digest = pairing.HintDigest.of
    hints = {
        t.origin: [digest(h.name, h.values, h.is_binding) for h in t.row_hints] for t in tables
    }
    pairing.check_hints(hints, note)


def _distinct_rows(table: Table) -> list[str]:
    if (label := matching.most_repeated(table.rows or ())) is not None:
        raise InputError(f"{table.origin}: the row label {label!r} appears twice")
    return table.rows or []


def _all_or_none(tables: Sequence[Table], what: str, labels: list[list[str] | None]) -> bool:
    origins = {own is not None: t.origin for t, own in zip(tables, labels, strict=True)}
    if len(origins) > 1:
        raise InputError(f"{origins[True]} has {what} and {origins[False]} has none")
    return True in origins


def _placed(source: BlockSource, positions: Array, height: int) -> Block:
    parts = list(source.map_blocks(lambda block, _: block.astype(np.float64)))
    if not parts:
        return sp.csr_array((height, source.shape[1]))
    matrix = sp.vstack(parts, "csr") if sp.issparse(parts[0]) else np.concatenate(parts)
    return memory.move_rows(matrix, positions, height)
