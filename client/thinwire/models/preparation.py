"""A model's preparation: read from its file, repeated on new rows, and put in words."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from thinwire.runs.result import Result, RunReport
from thinwire_common.errors import InputError
from thinwire_data.genotypes.calls import Calls
from thinwire_data.labels import variants
from thinwire_data.labels.lining_up import line_up
from thinwire_data.labels.names import listed_briefly
from thinwire_data.notes import about
from thinwire_data.prepare import columns, placing, stored, values
from thinwire_data.prepare.recipe import Recipe
from thinwire_data.shard import Shard
from thinwire_data.table import Table

Note = Callable[[str], None]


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
        recipe = stored.from_model(facts_of(result.run), result.arrays)
        recipe.check_fitted(None, width)
        return cls(recipe, names, width)

    def repeat(self, table: Table, match: str, note: Note) -> Shard:
        return self.finish(self.lined_up(self.arranged(table, note), match, note))

    def arranged(self, table: Table, note: Note) -> Table:
        """With its categories encoded, its variants named as the model's, and no text."""
        recipe = self.recipe

        def tell(said: str) -> None:
            note(about(table.origin, said))

        if isinstance(table.matrix, Calls):
            if not recipe.is_of_genotypes or not self.names:
                raise InputError(f"{table.origin} holds genotypes, and the model is of other data")
            found = variants.align(table.columns or [], self.names)
            for said in found.notes():
                tell(said)
            names = found.renamed(table.columns or [], self.names)
            return replace(table, matrix=table.matrix.turned(found.turned), columns=names)
        wanted = self.names if table.columns is not None else None
        if unknown := recipe.unknown_text(columns.text_names(table), wanted):
            tell(f"left out {listed_briefly(unknown)}, which the model does not know")
        return recipe.leaving_out(unknown).arranged(table, tell, is_for_fit=False)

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
        return Shard(values.changed(table, self.recipe, self.recipe.indicators(self.names)))


def facts_of(run: RunReport) -> dict[str, Any]:
    """A model of the first release has none."""
    facts = getattr(run, "preparation", {})
    if not isinstance(facts, dict):
        raise InputError("its preparation is not a JSON object")
    return facts


def has_steps(run: RunReport) -> bool:
    """Whether new rows need more than lining up."""
    return bool(stored.names_in(facts_of(run)))


def already_prepared(result: Result) -> Result:
    """The same model, for rows that have been through its preparation."""
    return replace(result, run=RunReport(result.run.to_json() | {"preparation": {}}))


def sentences(run: RunReport) -> list[str]:
    """What was done to the values, in the order in which it was done."""
    facts = facts_of(run)
    lines = [line for step in stored.from_model(facts, {}) for line in step.words()]
    if facts.get("scale"):
        lines.append("Each column was divided by its standard deviation.")
    return lines
