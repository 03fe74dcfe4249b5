"""One pass over a shard in bounded memory, for tasks that see each row once."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from thinwire_common.arrays import Block
from thinwire_common.errors import InputError
from thinwire_data.readers.gathering.parts import ShardFiles
from thinwire_data.readers.gathering.stacking import RowStack
from thinwire_data.readers.load import read_table
from thinwire_data.readers.options import ReadOptions
from thinwire_data.table import Table


def row_blocks(location: str, options: ReadOptions, rows_per_block: int) -> Iterator[Table]:
    """Tables of `rows_per_block` rows and a shorter last one, all with the same columns.

    "-" is standard input. A shard without rows gives one empty table, which shows its columns.
    Each note comes with one table only. Row ids are not checked for repeats. A log, a Matrix
    Market file and a .npz file are held whole: their entries come in any order.
    """
    if rows_per_block < 1:
        raise InputError("a block needs at least one row")
    if options.long is not None or options.format in ("counts", "text"):
        whole = read_table(location, options)
        yield from _even_blocks([whole], rows_per_block, whole.notes)
    else:
        files = ShardFiles(location, options)
        yield from _even_blocks(_pieces(files, rows_per_block), rows_per_block, files.notes)


def _pieces(files: ShardFiles, rows: int) -> Iterator[Table]:
    empty = None
    for part in files.parts(streaming=True):
        if empty is None:
            nothing = RowStack(len(part.choice.numbers), part.dtype).matrix()
            empty = Table(nothing, files.origin, part.choice.columns, is_log=files.has_log_format)
            yield empty
        for batch in part.batches(rows, files.findings):
            labels = {role: column.to_pylist() for role, column in batch.labels.items()}
            yield replace(
                empty, matrix=batch.numbers, rows=labels.get("row"), target=labels.get("target")
            )


def _even_blocks(pieces: Iterable[Table], rows: int, notes: list[str]) -> Iterator[Table]:
    held: list[Table] = []
    count = told = 0
    for piece in pieces:
        start, length = 0, piece.matrix.shape[0]
        held = held or [_slice(piece, 0, 0)]
        while start < length:
            # A full block waits for the next row, so that the last one carries the last notes.
            if count == rows:
                yield _joined(held, notes[told:])
                held, count, told = [], 0, len(notes)
            stop = min(length, start + rows - count)
            held.append(_slice(piece, start, stop))
            count, start = count + stop - start, stop
    yield _joined(held, notes[told:])


def _slice(table: Table, start: int, stop: int) -> Table:
    matrix: Block = table.matrix
    return replace(
        table,
        matrix=matrix[start:stop],
        rows=None if table.rows is None else table.rows[start:stop],
        target=None if table.target is None else table.target[start:stop],
    )


def _joined(tables: list[Table], notes: list[str]) -> Table:
    tables = [table for table in tables if table.matrix.shape[0]] or tables[:1]
    stack = RowStack(tables[0].matrix.shape[1], tables[0].matrix.dtype)
    for table in tables:
        stack.add(table.matrix)
    rows, target = _chained([t.rows for t in tables]), _chained([t.target for t in tables])
    return replace(tables[0], matrix=stack.matrix(), rows=rows, target=target, notes=notes)


def _chained(lists: list[list[str] | None]) -> list[str] | None:
    if any(labels is None for labels in lists):
        return None
    return [label for labels in lists for label in labels or ()]
