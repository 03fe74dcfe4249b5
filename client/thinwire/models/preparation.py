"""A model's preparation: read from its file, repeated on new rows, and put in words."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from thinwire.runs.result import Result, RunReport
from thinwire_common.errors import InputError
from thinwire_common.methods.preparing.recipe import Recipe
from thinwire_data.genotypes.calls import Calls
from thinwire_data.labels import variants
from thinwire_data.labels.lining_up import line_up
from thinwire_data.labels.names import counted, listed_briefly
from thinwire_data.labels.text_columns import unused_text
from thinwire_data.notes import about
from thinwire_data.prepare import columns as arranging
from thinwire_data.prepare import placing
from thinwire_data.prepare.values import Values
from thinwire_data.shard import Shard
from thinwire_data.table import Table

Note = Callable[[str], None]

_STEPS = {"numeric_only", "one_hot", "missing", "normalize_rows", "entrywise", "area_weights"}


@dataclass(frozen=True)
class Preparation:
    """Takes new data to what the model's task saw. Without a recipe, it only lines columns up."""

    recipe: Recipe
    names: list[str] | None
    width: int
    advice: str | None = None  # for data that lacks columns, where there is no --match to give

    @classmethod
    def of(cls, result: Result, width: int) -> Self:
        keys = ("columns", "column_names", "prepared_columns")
        names = next((result.labels[key] for key in keys if result.labels.get(key)), None)
        return cls(Recipe.from_model(facts_of(result.run), result.arrays, width), names, width)

    @property
    def values(self) -> Values:
        return Values(self.recipe, self.recipe.indicators(self.names))

    def repeat(self, table: Table, match: str, note: Note) -> Shard:
        return self.finish(self.lined_up(self.arranged(table, note), match, note))

    def arranged(self, table: Table, note: Note) -> Table:
        """With its categories encoded, its variants named as the model's, and no text."""
        recipe, text = self.recipe, arranging.text_names(table)

        def tell(said: str) -> None:
            note(about(table.origin, said))

        if isinstance(table.matrix, Calls):
            if recipe.allele_counts is None or not self.names:
                raise InputError(f"{table.origin} holds genotypes, and the model is of other data")
            found = variants.align(table.columns or [], self.names)
            for said in found.notes():
                tell(said)
            names = found.renamed(table.columns or [], self.names)
            return replace(table, matrix=table.matrix.turned(found.turned), columns=names)
        wanted = self.names if table.columns is not None else None
        unused = unused_text(text, wanted, list(recipe.categories), recipe.left_out)
        if news := [name for name in unused if name not in recipe.left_out]:
            tell(f"left out {listed_briefly(news)}, which the model does not know")
        return arranging.arranged(table, unused, recipe.categories, tell)

    def lined_up(self, table: Table, match: str, note: Note) -> Table:
        """An arranged table with the model's columns, which may still have gaps."""
        shard = Shard(table, unprepared=True)
        if table.text:
            raise InputError(shard.refusal(self.recipe.fills_gaps, can_prepare=False))
        if not shard.shape[0]:
            note(f"{table.origin} has no rows")
            return replace(table, matrix=np.zeros((0, self.width)), columns=self.names)
        if table.columns and self.names and not table.is_log:
            variants.refuse_other_counted_alleles(table.columns, self.names)
        positions = line_up(
            table.origin,
            table.columns or shard.shape[1],
            self.names or self.width,
            (lambda _: None) if table.grid else note,  # its masked points are no news
            is_log=table.is_log,
            lacking_is_zero=match == "union",
            advice=self.advice or self.recipe.advice_if_lacking,
        )
        if said := self.recipe.note_if_lacking(positions, self.width):
            note(f"{table.origin}: {said}")
        if np.array_equal(positions, np.arange(self.width)):
            return table
        lacking = placing.lacking_value(shard, self.recipe.fills_gaps)
        source = placing.move_columns(shard.source, positions, self.width, lacking)
        return replace(table, matrix=source, columns=self.names, gap_refusal=None)

    def finish(self, table: Table) -> Shard:
        """Of a table that is lined up."""
        return Shard(self.values.applied_to(table))


def facts_of(run: RunReport) -> dict[str, Any]:
    """A model of the first release has none."""
    facts = getattr(run, "preparation", {})
    if not isinstance(facts, dict):
        raise InputError("its preparation is not a JSON object")
    return facts


def has_steps(run: RunReport) -> bool:
    """Whether new rows need more than lining up."""
    return not (_STEPS | {"genotypes", "grid"}).isdisjoint(facts_of(run))


def already_prepared(result: Result) -> Result:
    """The same model, for rows that have been through its preparation."""
    return replace(result, run=RunReport(result.run.to_json() | {"preparation": {}}))


def sentences(run: RunReport) -> list[str]:
    """What was done to the values, in the order in which it was done."""
    facts, lines = facts_of(run), []
    if left_out := facts.get("left_out"):
        lines.append(f"The run left out {counted(len(left_out), 'column')} of text.")
    for column, categories in facts.get("one_hot", {}).items():
        lines.append(
            f"{column!r} became {counted(len(categories), 'column')}, one for each category."
        )
    if (grid := facts.get("grid")) and grid["masked"]:
        lines.append(f"The run left out {counted(grid['masked'], 'masked point')} of the grid.")
    if genotypes := facts.get("genotypes"):
        lines.append(
            f"{genotypes['variants']:,} variants were centred and scaled by their allele "
            "frequency over all sites, as plink does."
        )
        if genotypes["unused"]:
            lines.append(f"Being constant or unsafe, {genotypes['unused']:,} of them counted as 0.")
    if "gaps_filled" in facts:
        gaps = facts["gaps_filled"]
        lines.append(f"The column's mean over all sites was put in {counted(gaps, 'gap')}.")
    if total := facts.get("normalize_rows"):
        lines.append(f"Each row was scaled to add up to {total:g}.")
    if function := facts.get("entrywise"):
        bound = function.partition(":")[2]
        named = {"log1p": "log(1 + x)", "sqrt": "its square root"}
        result = named.get(function, f"the nearest number from -{bound} to {bound}")
        lines.append(f"Each value x was replaced by {result}.")
    if facts.get("area_weights"):
        lines.append("Each point was weighted by the square root of the cosine of its latitude.")
    if facts.get("scale"):
        lines.append("Each column was divided by its standard deviation.")
    return lines
