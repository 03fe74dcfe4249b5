"""From files at hand to the rows that a model applies to: put together, lined up and prepared."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from thinwire.models import pooling
from thinwire.models.preparation import Preparation
from thinwire.models.scoring import Note, Rows
from thinwire_common.arrays import Array, Block, dense
from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_data.genotypes.calls import Calls
from thinwire_data.prepare.blocks import converted, gathered
from thinwire_data.prepare.placing import lacking_value
from thinwire_data.shard import Shard, source_of
from thinwire_data.table import Table


def of_one_table(table: Table, preparation: Preparation, match: str, note: Note) -> Rows:
    return Rows(preparation.repeat(table, match, note).source, table.rows)


def of_parts(
    tables: Sequence[Table], preparation: Preparation, partition: str, match: str, note: Note
) -> Rows:
    """For the partitions `columns` and `sum`."""
    recipe = preparation.recipe
    recipe.check_under(partition)
    shards = [Shard(preparation.arranged(table, note), unprepared=True) for table in tables]
    for shard in shards:
        if shard.table.text:
            raise InputError(shard.refusal(recipe.fills_gaps, can_prepare=False))
        if isinstance(shard.source, Calls):
            raise InputError(
                f"{shard.table.origin}: to score people whose genotypes are in several files, "
                f"give the files as one quoted glob, without {opt.partition}"
            )

    def pooled(function: Callable[[Array], Array], note: Note) -> Rows:
        parts = [_entrywise(shard.table, function) for shard in shards]
        return pooling.pooled(parts, preparation.names or preparation.width, partition, match, note)

    def unless_masked(text: str) -> None:
        """A grid's masked points are no news."""
        if not (tables[0].grid and text.endswith("which the model does not know")):
            note(text)

    rows = pooled(np.nan_to_num, unless_masked)
    matrix = gathered(rows.source)
    # Pooling knows no gaps, so where they lie is pooled apart.
    if all(lacking_value(shard, recipe.fills_gaps) for shard in shards):
        is_known = dense(gathered(pooled(np.isfinite, lambda _: None).source)) > 0
        matrix = np.where(is_known, dense(matrix), np.nan)
    elif any(shard.has_gaps for shard in shards):
        gaps = sp.csr_array(gathered(pooled(np.isnan, lambda _: None).source))
        gaps.eliminate_zeros()
        matrix = matrix + gaps * np.nan
    whole = Table(matrix, " + ".join(t.origin for t in tables), preparation.names, rows.labels)
    return Rows(preparation.finish(whole).source, rows.labels)


def _entrywise(table: Table, function: Callable[[Array], Array]) -> Table:
    def convert(block: Block, _: int) -> Block:
        if not sp.issparse(block):
            return function(block).astype(np.float64)
        parts = function(block.data).astype(np.float64), block.indices, block.indptr
        return sp.csr_array(parts, shape=block.shape)

    source = source_of(table)
    return replace(table, matrix=converted(source, convert, source.shape[1], np.dtype(float)))
