"""Moves a source's columns and rows to their places in a whole matrix, or in a model."""

import numpy as np
import scipy.sparse as sp

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_data.genotypes.calls import Calls
from thinwire_data.prepare.blocks import gathered
from thinwire_data.shard import Shard
from thinwire_data.sources import memory
from thinwire_data.table import BlockSource


def lacking_value(shard: Shard, fills_gaps: bool) -> float:
    """For a row or column that a site lacks. In a log or a sparse matrix, absence means zero."""
    return np.nan if fills_gaps and not (shard.table.is_log or shard.is_sparse) else 0.0


def move_columns(source: BlockSource, positions: Array, width: int, lacking: float) -> BlockSource:
    if isinstance(source, Calls):
        return source.moved_columns(positions, width)
    if isinstance(source, memory.InMemory) and sp.issparse(source.matrix):
        return memory.InMemory(memory.move_columns(source.matrix, positions, width))
    return memory.MovedColumns(source, positions, width, lacking)


def move_rows(
    shard: Shard, source: BlockSource, positions: Array, height: int, lacking: float
) -> BlockSource:
    if not isinstance(shard.source, memory.InMemory | Calls):
        raise InputError(
            f"{shard.table.origin} is read in blocks, so its rows cannot be reordered; "
            "give every site the same rows in the same order"
        )
    limits.check("the number of labelled rows", height, limits.MATRIX_ENTRIES)
    if not source.shape[0]:
        return source
    if isinstance(source, Calls):
        return source.moved_rows(positions, height)
    return memory.InMemory(memory.move_rows(gathered(source), positions, height, lacking))


def moved_labels(labels: list[str] | None, positions: Array | None, size: int) -> list[str] | None:
    """A place that the site does not fill gets a label that no file has."""
    if labels is None or positions is None:
        return labels
    own = dict(zip(positions.tolist(), labels, strict=True))
    return [own.get(place, f"\0{place}") for place in range(size)]
