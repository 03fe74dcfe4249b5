"""Prepares the sites' data for any task that takes a table.

Columns are settled before the shards are placed, and values afterwards, when every statistic is a
plain sum over the sites:

    up    each column's sum and count, or each variant's counts of alleles
    down  the pooled means or counts
    both  each row's total, if rows are normalised and no site has a whole one

A run on clean tables with no choices has none of these rounds.
"""

import dataclasses
from typing import Any

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.methods.preparing.choices import Choices
from thinwire_common.methods.preparing.recipe import Recipe, choices_from
from thinwire_common.v1 import preparation_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Description
from thinwire_common.wire import codec
from thinwire_coordinator.protocols import pooling
from thinwire_coordinator.protocols.rounds import Conversation, Round, Run
from thinwire_coordinator.protocols.setup import arranging, grids, matching, variants
from thinwire_data.labels.names import counted, listed_briefly
from thinwire_data.labels.variants import are_palindromes

_ALL_MASKED = "every point is masked at some time; --missing mean fills such gaps"


def is_needed(run: Run, sites: list[Description]) -> bool:
    return bool(choices_from(run.spec.preparation)) or any(site.is_unprepared for site in sites)


def is_function_of_sum(run: Run, partition: str) -> bool:
    return partition == "sum" and bool(run.spec.preparation.entrywise)


class Preparation:
    """Call `settle_columns`, place the shards, and call `change_values`.

    Under `sum` no site can apply --entrywise. That is refused, unless the task `adds_up_rows` and
    so can do what is `left_to_task`.
    """

    def __init__(
        self, run: Run, partition: str, sites: list[Description], adds_up_rows: bool
    ) -> None:
        arranging.require_revision(run, sites)
        self._run, self._partition, self.sites = run, partition, sites
        self._recipe = Recipe(choices_from(run.spec.preparation))
        self._has_variants = self._all_or_none("genotypes", [s.has_variants for s in sites])
        self._has_grid = self._all_or_none("a grid", [site.has_grid for site in sites])
        self._facts: dict[str, Any] = {}
        self._check(self._recipe.choices, adds_up_rows)

    @property
    def needs_matched_rows(self) -> bool:
        return bool(self._recipe.choices.normalize_rows or self.left_to_task)

    @property
    def left_to_task(self) -> Recipe | None:
        """The function of a sum, and the step that comes after it."""
        if not is_function_of_sum(self._run, self._partition):
            return None
        function = Choices(entrywise=self._recipe.choices.entrywise)
        return Recipe(function, area_weights=self._recipe.area_weights)

    def settle_columns(self) -> Conversation[matching.Axis]:
        run, side_by_side = self._run, self._partition == "columns"
        recipe = self._recipe = yield from arranging.survey_text(run, self._recipe.choices)
        steps = [arranging.arrange_step(recipe, recipe.left_out) for _ in self.sites]
        columns = None
        if self._has_variants and not side_by_side:
            columns, turned = yield from variants.match_variants(run, self.sites)
            for index, own in turned.items():
                steps[index].turned.CopyFrom(codec.encode(own.astype(np.int64)))
        self.sites = yield from arranging.arrange(run, self.sites, steps)
        for name, site in zip(run.servers, self.sites, strict=True):
            if site.rows and not site.columns and not side_by_side:
                why = _ALL_MASKED if self._has_grid else "none holds numbers"
                raise InputError(f"server {name} has no column left: {why}")
        if side_by_side:
            columns = yield from matching.join_columns(run, self.sites, True)
        elif self._has_grid:
            columns = yield from grids.match_points(run, self.sites)
        elif columns is None:
            columns = yield from matching.match_columns(run, self.sites)
        if self._has_grid and columns.size:
            grid = yield from grids.locate(run, self.sites, columns, side_by_side)
            self._facts["grid"] = grid.facts
            self._recipe = dataclasses.replace(recipe, area_weights=grid.area_weights)
            run.prepared.arrays.update(grid.arrays)
        return columns

    def change_values(
        self, columns: matching.Axis, rows: int, spans: list[slice]
    ) -> Conversation[None]:
        """`spans` are the shares' columns. The sites' descriptions are brought up to date."""
        choices = self._recipe.choices
        if self._has_variants:
            yield from self._scale_genotypes(columns, rows, spans)
        else:
            if choices.fill_means:
                yield from self._find_means(columns, rows)
            totals = None
            if choices.normalize_rows and self._partition != "rows":
                totals = yield from self._row_totals(columns, rows, spans)
            at_sites = self._recipe
            if self.left_to_task:
                at_sites = Recipe(dataclasses.replace(choices, entrywise=None, area_weights=False))
            if at_sites.changes_values:
                extra = pb.ApplyRecipe(row_totals=None if totals is None else codec.encode(totals))
                yield from self._apply(at_sites, columns, spans, extra)
        facts, arrays = self._recipe.to_model()
        prepared = self._run.prepared
        prepared.facts.update(facts | self._facts)
        prepared.arrays.update(arrays)
        if prepared.facts and columns.labels:
            prepared.labels["prepared_columns"] = columns.labels

    def _all_or_none(self, what: str, has: list[bool]) -> bool:
        sites = zip(self._run.servers, self.sites, has, strict=True)
        holders = {own: name for name, site, own in sites if site.rows or own}
        if len(holders) > 1:
            raise InputError(
                f"server {holders[True]} holds {what}, and server {holders[False]} not"
            )
        return True in holders

    def _check(self, choices: Choices, adds_up_rows: bool) -> None:
        if self._partition == "sum":
            choices.check_for_sum()
        if self.left_to_task and not adds_up_rows:
            raise InputError(
                "--entrywise does not go with --partition sum in this task: a function of each "
                "share is not that of their sum. Only plain pca and svd have a protocol for it"
            )
        if choices.area_weights and not self._has_grid:
            raise InputError("--area-weights needs a grid with latitudes, such as a NetCDF file's")
        if self._has_variants and self._partition == "sum":
            raise InputError("genotypes do not add up; use --partition rows or columns")
        others = dataclasses.replace(choices, fill_means=False, numeric_only=False)
        if self._has_variants and others:
            raise InputError(f"{others.flags()[0]} does not apply to genotypes")

    def _find_means(self, columns: matching.Axis, rows: int) -> Conversation[None]:
        totals, counts = yield from pooling.pooled(self._run, "present_values")
        counts = np.rint(counts)
        self._recipe = dataclasses.replace(self._recipe, means=totals / np.maximum(counts, 1))
        self._facts["gaps_filled"] = int(rows * columns.size - counts.sum())
        for which, what in (
            (counts == 0, "with no value at any site, and so taken as 0"),
            (
                (counts > 0) & (2 * counts < rows),
                "with more gaps than values, and so mostly the mean",
            ),
        ):
            names = [
                columns.labels[j] if columns.labels else f"#{j + 1}" for j in which.nonzero()[0]
            ]
            if names:
                self._run.note(f"{counted(len(names), 'column')} {what}: {listed_briefly(names)}")

    def _row_totals(
        self, columns: matching.Axis, rows: int, spans: list[slice]
    ) -> Conversation[Array]:
        if self._recipe.choices.fill_means:
            filling = Recipe(Choices(fill_means=True), means=self._recipe.means)
            yield from self._apply(filling, columns, spans, pb.ApplyRecipe())
        totals: Array = (yield from pooling.pooled(self._run, "row_totals"))[0]
        if negative := np.count_nonzero(totals < 0):
            raise InputError(
                f"{negative:,} rows add up to less than 0, and --normalize-rows is for counts "
                "and amounts"
            )
        return totals

    def _scale_genotypes(
        self, columns: matching.Axis, people: int, spans: list[slice]
    ) -> Conversation[None]:
        counts = yield from pooling.pooled(self._run, "allele_counts")
        gaps, palindromes = (
            people * columns.size - counts[1].sum(),
            are_palindromes(columns.labels or []),
        )
        check = pb.ApplyRecipe()
        if self._partition == "rows" and len(self.sites) > 1 and palindromes.any():
            check.palindromes.CopyFrom(codec.encode(palindromes.astype(np.int64)))
        recipe = Recipe(allele_counts=counts)
        yield from self._apply(recipe, columns, spans, check)
        if check.HasField("palindromes") and (doubters := (yield from self._doubters())):
            self._run.note(
                f"the {np.count_nonzero(palindromes):,} A/T and C/G variants count for nothing: "
                f"their frequencies at {doubters} suggest that the strands differ"
            )
            counts = counts * ~palindromes
            recipe = Recipe(allele_counts=counts)
            yield from self._apply(recipe, columns, spans, pb.ApplyRecipe())
        self._recipe = recipe
        unused = np.count_nonzero((counts[0] == 0) | (counts[0] == 2 * counts[1]))
        self._facts["genotypes"] = {"variants": columns.size, "unused": int(unused)}
        self._facts["gaps_filled"] = int(gaps)

    def _doubters(self) -> Conversation[str]:
        """The sites that doubt their strand, in words. Under masks, only how many."""
        (total,) = yield from pooling.totals(self._run, "strand_doubts", {})
        pairs = zip(self._run.servers, total.terms, strict=False)
        names = ", ".join(name for name, term in pairs if codec.decode(term).any())
        return names or (f"{total.values.sum()} of the sites" if total.values.any() else "")

    def _apply(
        self, recipe: Recipe, columns: matching.Axis, spans: list[slice], extra: pb.ApplyRecipe
    ) -> Conversation[list[Description]]:
        steps = [apply_step(recipe, columns.labels, span) for span in spans]
        for step in steps:
            step.MergeFrom(extra)
        replies = yield from self._run.ask_each(Round("prepare", steps), Description)
        for site, reply in zip(self.sites, replies, strict=True):
            site.stored, site.busy_columns = reply.stored, reply.busy_columns
            site.is_integer, site.is_sparse = reply.is_integer, reply.is_sparse
        return replies


def apply_step(recipe: Recipe, columns: list[str] | None, own: Array | slice) -> pb.ApplyRecipe:
    """For a share that has the columns `own`."""
    step = pb.ApplyRecipe(recipe=recipe.of_columns(own).to_message())
    if recipe.choices.entrywise and (indicators := recipe.indicators(columns)) is not None:
        step.indicators.CopyFrom(codec.encode(indicators[own].astype(np.int64)))
    return step
