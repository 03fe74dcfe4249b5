"""Cuts a table into shards, and writes them in a form that keeps their labels."""

import csv
import io
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.sparse as sp

from thinwire_common.arrays import Block, dense
from thinwire_common.errors import InputError
from thinwire_common.files import make_folder, written_atomically
from thinwire_common.mentions import opt
from thinwire_common.numerics import hashing
from thinwire_data.shard import Shard
from thinwire_data.sources.memory import InMemory
from thinwire_data.table import Table

_LOG_FIELDS = ("row", "column", "value")


def split_table(table: Table, partition: str, count: int, seed: int) -> list[Table]:
    """Under `sum`, each entry goes whole to one site, so that the shares add up exactly."""
    # Shares of a sum cannot have gaps or text, and nor can the logs that sparse tables become.
    is_wide = partition != "sum" and not sp.issparse(table.matrix)
    source = Shard(table, unprepared=is_wide).source
    if not isinstance(source, InMemory):
        raise InputError(f"split needs a plain table, whole in memory; leave out {opt.memory}")
    table = replace(table, matrix=source.matrix)
    if partition == "sum":
        parts = _deal(table.matrix, count, seed)
        return [replace(table, matrix=part, target=None) for part in parts]
    length = table.matrix.shape[partition == "columns"]
    if count > length:
        raise InputError(f"{table.origin} has {length} {partition}, too few for {count} servers")
    edges = [length * index // count for index in range(count + 1)]
    spans = [slice(start, stop) for start, stop in itertools.pairwise(edges)]
    whole = slice(None)
    return [
        _cut(table, *((span, whole) if partition == "rows" else (whole, span))) for span in spans
    ]


def write_shards(shards: list[Table], folder: Path) -> tuple[list[Path], list[str]]:
    """The files, and the flags that read them back. Nothing is overwritten."""
    first = shards[0]
    is_sparse = sp.issparse(first.matrix)
    plain = first.columns is None and first.rows is None and first.target is None
    plain = plain and not first.text
    as_log = is_sparse and first.target is None and first.rows is not None
    suffix = ("npz" if is_sparse else "npy") if plain else "csv"
    paths = [folder / f"site{number}.{suffix}" for number in range(1, len(shards) + 1)]
    for path in paths:
        if path.exists():
            raise InputError(f"{path} exists already; remove it or choose another {opt.out}")
    make_folder(folder)
    extras = _extra_columns(shards)
    for path, shard in zip(paths, shards, strict=True):
        with written_atomically(path) as file:
            if plain:
                (sp.save_npz if is_sparse else np.save)(file, _matrix(shard))
            else:
                _write_csv(file, _log_lines(shard) if as_log else _wide_lines(shard, extras))
    if as_log:
        return paths, ["--long", ",".join(_LOG_FIELDS)]
    flags = [word for flag, name in extras.items() for word in (flag, name)]
    return paths, [] if plain else ["--header", *flags]


def _matrix(table: Table) -> Block:
    """Only tables in memory get this far."""
    return table.matrix


def _cut(table: Table, rows: slice, columns: slice) -> Table:
    return replace(
        table,
        matrix=_matrix(table)[rows, columns],
        rows=table.rows and table.rows[rows],
        columns=table.columns and table.columns[columns],
        target=table.target and table.target[rows],
        # Cut by columns, the text goes with the first shard.
        text=[] if columns.start else [replace(c, values=c.values[rows]) for c in table.text],
    )


def _deal(matrix: Block, count: int, seed: int) -> Iterator[Block]:
    values = matrix.data if sp.issparse(matrix) else matrix
    words = hashing.words(hashing.derive(seed, "split"), np.arange(values.size))
    owners = (words % np.uint64(count)).reshape(values.shape)
    for site in range(count):
        own = np.where(owners == site, values, np.zeros((), values.dtype))
        if sp.issparse(matrix):
            own = sp.csr_array((own, matrix.indices, matrix.indptr), matrix.shape, copy=True)
            own.eliminate_zeros()
        yield own


def _extra_columns(shards: list[Table]) -> dict[str, str]:
    """A free header for the row labels and for the target, under the flag that names it."""
    taken = {label.casefold() for shard in shards for label in shard.columns or ()}
    taken |= {column.name.casefold() for column in shards[0].text}
    wanted = (("--row-id", "id", shards[0].rows), ("--target", "target", shards[0].target))
    return {
        flag: next(name for n in itertools.count() if (name := stem + "_" * n) not in taken)
        for flag, stem, texts in wanted
        if texts is not None
    }


def _names(table: Table) -> list[str]:
    return table.columns or [f"x{number}" for number in range(1, table.matrix.shape[1] + 1)]


def _wide_lines(table: Table, extras: dict[str, str]) -> Iterator[list[Any]]:
    yield [*extras.values(), *(column.name for column in table.text), *_names(table)]
    texts = [column for column in (table.rows, table.target) if column is not None]
    texts += [column.values for column in table.text]
    for index in range(table.matrix.shape[0]):
        numbers = dense(_matrix(table)[index : index + 1])[0] + 0
        yield [*(column[index] for column in texts), *numbers.tolist()]


def _log_lines(table: Table) -> Iterator[Iterable[Any]]:
    """A label with no entry is written with a zero, so that it is not lost."""
    yield _LOG_FIELDS
    entries, rows, columns = _matrix(table).tocoo(), table.rows or [], _names(table)
    for row, column, value in zip(entries.row, entries.col, entries.data.tolist(), strict=True):
        yield rows[row], columns[column], value
    for row in np.setdiff1d(np.arange(len(rows)), entries.row):
        yield rows[row], columns[0], 0
    for column in np.setdiff1d(np.arange(len(columns)), entries.col):
        yield rows[0], columns[column], 0


def _write_csv(file: BinaryIO, lines: Iterable[Iterable[Any]]) -> None:
    text = io.TextIOWrapper(file, "utf-8", newline="")
    csv.writer(text, lineterminator="\n").writerows(lines)
    text.detach()
