"""Finds each row's cell in the column that colours a plot. A gap is an empty cell."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from thinwire.report.scored_rows import ScoredRows
from thinwire_common.arrays import dense
from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_data.genotypes.calls import Calls
from thinwire_data.labels.names import counted, index_of, listed_briefly, name_key
from thinwire_data.labels.spelling import as_label
from thinwire_data.readers.gathering.parts import ShardFiles
from thinwire_data.readers.load import read_table
from thinwire_data.readers.options import ReadOptions, split_names
from thinwire_data.shard import source_of
from thinwire_data.table import Table


def keeping(column: str, options: ReadOptions) -> ReadOptions:
    """The fit's own flags may leave the column out. The model will then pass over it by name."""
    drop = tuple(name for name in options.drop or () if name_key(name) != name_key(column))
    return replace(
        options, drop=drop or None, columns=options.columns and (*options.columns, column)
    )


def of_table(table: Table, column: str, options: ReadOptions) -> list[str]:
    if table.target is not None and name_key(options.target or "") == name_key(column):
        return table.target
    text = [own.name for own in table.text]
    numbers = [] if isinstance(table.matrix, Calls) else table.columns or []
    if (index := index_of(column, [*text, *numbers])) is None:
        if (cells := _of_obs(table, column, options)) is not None:
            return cells
        known = f"; there are {listed_briefly([*text, *numbers])}" if text or numbers else ""
        raise InputError(
            f"{table.origin} has no column {column!r} to colour by{known}. {opt.labels} takes it "
            "from another file"
        )
    if index < len(text):
        return table.text[index].values
    at = index - len(text)
    blocks = source_of(table).map_blocks(lambda block, _: dense(block[:, [at]]).ravel())
    return [as_label(value) for block in blocks for value in block]


def _of_obs(table: Table, column: str, options: ReadOptions) -> list[str] | None:
    """AnnData keeps what is known of each cell apart from the matrix."""
    if not table.is_scientific or table.rows is None:
        return None
    files = ShardFiles(table.origin, options)
    if {found.name for found in files.formats} != {"h5ad"}:
        return None
    from thinwire_data.readers.cells.h5ad import annotation

    found = [annotation(source, column) for source in files.sources]
    cells = {barcode: cell for own in found for barcode, cell in (own or {}).items()}
    return [cells.get(barcode, "") for barcode in table.rows] if cells else None


def joined(
    groups: Sequence[ScoredRows],
    paths: Sequence[str],
    row_id: str | None,
    column: str,
    are_people: bool,
    remark: Callable[[str], None],
) -> list[str]:
    """From one table of labels, or one for each group. Rows are never paired by position."""
    if len(paths) not in (1, len(groups)):
        raise InputError(f"{opt.labels} takes one table, or one for each file, not {len(paths)}")
    if len(paths) == 1:
        return _looked_up(groups, paths[0], row_id, column, are_people, remark)
    return [
        cell
        for group, path in zip(groups, paths, strict=True)
        for cell in _looked_up([group], path, row_id, column, are_people, remark)
    ]


def _looked_up(
    groups: Sequence[ScoredRows],
    path: str,
    row_id: str | None,
    column: str,
    are_people: bool,
    remark: Callable[[str], None],
) -> list[str]:
    for group in groups:
        if len(group.scores) and not any(group.labels or ()):
            raise InputError(
                f"the rows of {group.name} have no ids to find in {path}; see {opt.row_id}"
            )
    options = ReadOptions(row_id=row_id or "#1", columns=(column,), header=True, skip_footer=0)
    table = read_table(path, options, unprepared=True)
    cells = dict(zip(table.rows or (), of_table(table, column, options), strict=True))
    ids = [label for group in groups for label in group.labels or ()]
    if are_people:  # who are labelled "FID,IID", and are mostly listed by IID alone
        ids = [label if label in cells else split_names(label)[-1] for label in ids]
    found = Counter(label for label in ids if label in cells)
    if ids and not found:
        raise InputError(
            f"{path} lists none of the rows: they have ids such as {ids[0]!r}, and it has "
            f"{listed_briefly(list(cells)[:2])}; {opt.labels_id} names its column of ids"
        )
    if lacking := len(ids) - found.total():
        remark(f"The table of labels lacks {lacking:,} of {counted(len(ids), 'row')}.")
    if repeated := int(np.sum(np.fromiter(found.values(), int) > 1)):
        remark(
            f"Rows share {counted(repeated, 'id')}, and with an id its colour. If they are "
            f"different samples, give {opt.labels} a table for each file."
        )
    return [cells.get(label, "") for label in ids]
