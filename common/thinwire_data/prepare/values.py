"""Does a recipe's steps to a table's values."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from thinwire_common.arrays import Array, Block
from thinwire_common.errors import InputError
from thinwire_data.genotypes.calls import Calls
from thinwire_data.prepare.blocks import Converted, gathered_if_held
from thinwire_data.prepare.contexts import Entries
from thinwire_data.prepare.recipe import Recipe
from thinwire_data.prepare.step import Kind
from thinwire_data.shard import first_entry, refusal_at, source_of
from thinwire_data.sources.memory import tiles
from thinwire_data.table import BlockSource, Table


def changed(table: Table, recipe: Recipe, indicators: Array | None) -> Table:
    """The table has the recipe's columns, in its order."""
    source, recipe = source_of(table), recipe.on_values
    if isinstance(source, Calls):
        if not recipe.is_of_genotypes or any(Kind.GENOTYPES not in x.terms.kinds for x in recipe):
            raise InputError(f"{table.origin} holds genotypes, and the model is of other data")
        codes = Entries(source.values.T.copy(), 0)
        recipe.change(codes)
        return replace(table, matrix=replace(source, values=np.ascontiguousarray(codes.block.T)))
    if not recipe:
        return table
    floor = recipe.floor()
    if floor and (place := first_entry(source, lambda values: values < np.float64(floor[0]))):
        raise InputError(refusal_at(table, *place, f"the value {floor[1]}"))
    return replace(table, matrix=gathered_if_held(lazily(source, recipe, indicators)))


def lazily(source: BlockSource, recipe: Recipe, indicators: Array | None = None) -> Converted:
    """Changed anew on each pass, with no copy and no check of the values."""

    def convert(block: Block, start: int) -> Block:
        entries = Entries(block.astype(_precision(block.dtype)), start, indicators)
        recipe.change(entries)
        return entries.block

    return Converted(source, convert, source.shape, _precision(source.dtype))


def sums_and_counts(block: Block) -> Array:
    """Two rows: each column's sum without its gaps, and how many values that leaves."""
    rows, width = block.shape
    if sp.issparse(block):
        gaps = np.isnan(block.data)
        sums = np.bincount(block.indices, np.where(gaps, 0, block.data), width)
        return np.array([sums, rows - np.bincount(block.indices[gaps], minlength=width)])
    # In extended precision where there is any: a constant column must be filled with its constant.
    total = np.zeros((2, width), np.longdouble)
    for span in tiles(block):
        tile = block[span].astype(np.float64)
        counts = len(tile) - np.isnan(tile).sum(axis=0)
        rough = np.nansum(tile, axis=0) / np.maximum(counts, 1)
        total += [rough.astype(np.longdouble) * counts + np.nansum(tile - rough, axis=0), counts]
    return total


def _precision(stored: np.dtype[Any]) -> np.dtype[Any]:
    return np.dtype(np.float32 if stored == np.float32 else np.float64)
