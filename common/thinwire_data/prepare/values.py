"""Changes a table's values: fills gaps, normalises rows, applies a function, weights points."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from thinwire_common.arrays import Array, Block, dense
from thinwire_common.errors import InputError
from thinwire_common.methods.preparing import entrywise
from thinwire_common.methods.preparing.recipe import Recipe
from thinwire_data.genotypes.calls import Calls
from thinwire_data.genotypes.scaling import standardised
from thinwire_data.prepare.blocks import Converted, converted
from thinwire_data.shard import first_entry, refusal_at, source_of
from thinwire_data.sources.memory import tiles
from thinwire_data.table import BlockSource, Table


@dataclass(frozen=True)
class Values:
    """For rows that have the recipe's columns, in its order."""

    recipe: Recipe
    indicators: Array | None = None  # the columns that stand for categories, which stay 0 or 1
    row_totals: Array | None = None  # if other sites hold a part of each row

    def applied_to(self, table: Table) -> Table:
        source, counts = source_of(table), self.recipe.allele_counts
        if isinstance(source, Calls):
            if counts is None:
                raise InputError(f"{table.origin} holds genotypes, and the model is of other data")
            values = np.ascontiguousarray(standardised(source.values.T, counts).T)
            return replace(table, matrix=replace(source, values=values))
        if not self.recipe.changes_values:
            return table
        self._check_domain(table)
        matrix = converted(source, self._convert, source.shape[1], _precision(source.dtype))
        return replace(table, matrix=matrix)

    def lazily(self, source: BlockSource) -> BlockSource:
        """Changed anew on each pass, with no copy and no check of the values."""
        return Converted(source, self._convert, source.shape, _precision(source.dtype))

    def _check_domain(self, table: Table) -> None:
        choices = self.recipe.choices
        if choices.normalize_rows and (self.row_totals is None or choices.entrywise):
            least, fault = 0.0, "is negative, and --normalize-rows is for counts and amounts"
        elif choices.entrywise == "sqrt":
            least, fault = 0.0, "is negative, so --entrywise sqrt has no result"
        elif choices.entrywise == "log1p":
            least, fault = np.nextafter(-1, 0), "is -1 or less, so --entrywise log1p has no result"
        else:
            return
        if place := first_entry(source_of(table), lambda values: values < np.float64(least)):
            raise InputError(refusal_at(table, *place, f"the value {fault}"))

    def _convert(self, block: Block, start: int) -> Block:
        recipe, dtype = self.recipe, _precision(block.dtype)
        if recipe.allele_counts is not None:
            return standardised(dense(block), recipe.allele_counts).astype(dtype, copy=False)
        block = block.astype(dtype)
        is_sparse = sp.issparse(block)
        values: Array = block.data if is_sparse else block

        def of_columns(vector: Array) -> Array:
            return vector[block.indices] if is_sparse else vector

        if recipe.means is not None:
            np.copyto(values, of_columns(recipe.means), "same_kind", np.isnan(values))
        if recipe.choices.normalize_rows:
            factors = self._row_factors(block, start, recipe.choices.normalize_rows)
            values *= np.repeat(factors, np.diff(block.indptr)) if is_sparse else factors[:, None]
        where = True if self.indicators is None else of_columns(~self.indicators)
        entrywise.apply_in_place(recipe.choices, values, where)
        if recipe.area_weights is not None:
            values *= of_columns(recipe.area_weights)
        return block

    def _row_factors(self, block: Block, start: int, wanted: float) -> Array:
        """A row of zeros stays one."""
        if self.row_totals is None:
            totals = row_sums(block)
        else:
            totals = self.row_totals[start : start + block.shape[0]]
        return np.divide(wanted, totals, out=np.zeros(len(totals)), where=totals > 0)


def row_sums(block: Block) -> Array:
    if sp.issparse(block):
        return np.asarray(block.astype(np.float64, copy=False).sum(axis=1)).ravel()
    return np.asarray(block.sum(axis=1, dtype=np.float64))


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
