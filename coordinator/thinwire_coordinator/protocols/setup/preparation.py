"""Prepares the sites' data for any task that takes a table, by the steps of the run's recipe.

Columns are settled before the shards are placed, and values afterwards, when every statistic is a
plain sum over the sites:

    up    what a step needs to know, of the values as the earlier steps leave them
    down  the steps so far, with what they have learnt

A run on clean tables with no choices has none of these rounds.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_common.v1.core_steps_pb2 import Description
from thinwire_common.wire import codec
from thinwire_coordinator.protocols import pooling
from thinwire_coordinator.protocols.rounds import Conversation, Round, Run
from thinwire_coordinator.protocols.setup import arranging, grids, matching, variants
from thinwire_data.prepare import stored, wire
from thinwire_data.prepare.recipe import Recipe
from thinwire_data.prepare.step import Kind, Step

_ALL_MASKED = f"every point is masked at some time; {opt.missing('mean')} fills such gaps"


def chosen(run: Run) -> Recipe:
    return wire.decode(run.spec.preparation)


def is_needed(run: Run, sites: list[Description]) -> bool:
    unasked = Recipe().suited_to(Kind.TABLE)
    return bool(chosen(run) or unasked) or any(site.is_unprepared for site in sites)


def is_function_of_sum(run: Run, partition: str) -> bool:
    return bool(chosen(run).after_adding(partition))


class Preparation:
    """Call `settle_columns`, place the shards, and call `change_values`.

    It is the steps' `Sites`. No site can apply a function of a sum, so that is refused unless the
    task `adds_up_rows`.
    """

    def __init__(
        self, run: Run, partition: str, sites: list[Description], adds_up_rows: bool
    ) -> None:
        self._run, self.partition, self.sites, self.count = run, partition, sites, len(sites)
        self._kind = _kind_of(run, sites)
        self._recipe = recipe = chosen(run).suited_to(self._kind)
        arranging.require_revision(run, sites, recipe)
        recipe.check_under(partition)
        self._left_to_task = {step.name for step in recipe.after_adding(partition)}
        for step in () if adds_up_rows else recipe.after_adding(partition):
            raise InputError(
                f"{step.title} does not go with {opt.partition('sum')} in this task: a function of "
                "each share is not that of their sum. Only plain pca and svd have a protocol for it"
            )
        self.needs_matched_rows = bool(self._left_to_task) or any(
            x.reads_whole_rows for x in recipe
        )
        self.shape = 0, 0
        self.columns: list[str] | None = None
        self.grid: dict[str, Any] = {}
        self.latitudes: Array = np.zeros(0)
        self._fitted: list[Step[Any]] = []
        self._at_sites: list[Step[Any]] = []

    def settle_columns(self) -> Conversation[matching.Axis]:
        run, side_by_side = self._run, self.partition == "columns"
        self._recipe = yield from arranging.Survey(run).of(self._recipe)
        steps = [wire.arrange_step(self._recipe) for _ in self.sites]
        columns, is_grid = None, self._kind is Kind.GRID
        if self._kind is Kind.GENOTYPES and not side_by_side:
            columns, turned = yield from variants.match_variants(run, self.sites)
            for index, own in turned.items():
                steps[index].turned.CopyFrom(codec.encode(own.astype(np.int64)))
        self.sites = yield from arranging.arrange(run, self.sites, steps)
        for name, site in zip(run.servers, self.sites, strict=True):
            if site.rows and not site.columns and not side_by_side:
                why = _ALL_MASKED if is_grid else "none holds numbers"
                raise InputError(f"server {name} has no column left: {why}")
        if side_by_side:
            columns = yield from matching.join_columns(run, self.sites, True)
        elif is_grid:
            columns = yield from grids.match_points(run, self.sites)
        elif columns is None:
            columns = yield from matching.match_columns(run, self.sites)
        if is_grid and columns.size:
            with_latitudes = any(step.needs_latitudes for step in self._recipe)
            self.grid, self.latitudes = yield from grids.locate(
                run, self.sites, columns, side_by_side, with_latitudes
            )
        self.columns = columns.labels
        return columns

    def change_values(self, shape: tuple[int, int]) -> Conversation[Recipe]:
        """Returns the steps that the task must do."""
        self.shape = shape
        for step in self._recipe:
            self._fitted.append((yield from step.fit(self)))
        yield from self._apply(self._fitted)
        recipe, prepared = Recipe(self._fitted), self._run.prepared
        facts, arrays = stored.to_model(recipe)
        prepared.facts.update(facts)
        prepared.arrays.update(arrays)
        if facts and self.columns:
            prepared.labels["prepared_columns"] = self.columns
        return recipe.after_adding(self.partition)

    def note(self, text: str) -> None:
        self._run.note(text)

    def pooled(self, statistic: str, **arguments: Any) -> Conversation[Any]:
        for step in Recipe(self._fitted).after_adding(self.partition):
            raise InputError(f"no site has the values after {step.title}, which a later step needs")
        yield from self._apply(self._fitted)
        return (yield from pooling.pooled(self._run, statistic, **arguments))

    def doubters(self, step: Step[Any]) -> Conversation[str]:
        yield from self._apply([*self._fitted, step])
        (total,) = yield from pooling.totals(self._run, "strand_doubts", {})
        pairs = zip(self._run.servers, total.terms, strict=False)  # masks leave no terms
        names = ", ".join(name for name, term in pairs if codec.decode(term).any())
        return names or (f"{total.values.sum()} of the sites" if total.values.any() else "")

    def _apply(self, steps: Sequence[Step[Any]]) -> Conversation[None]:
        """In place of those that the sites had. Their descriptions are brought up to date."""
        recipe = Recipe(step for step in steps if step.name not in self._left_to_task)
        if list(recipe.on_values) == self._at_sites:
            return
        self._at_sites = list(recipe.on_values)
        requests = [wire.apply_step(recipe, self.columns, span) for span in self._run.column_spans]
        replies = yield from self._run.ask_each(Round("prepare", requests), Description)
        for site, reply in zip(self.sites, replies, strict=True):
            site.stored, site.busy_columns = reply.stored, reply.busy_columns
            site.is_integer, site.is_sparse = reply.is_integer, reply.is_sparse


def _kind_of(run: Run, sites: list[Description]) -> Kind:
    """A site with no rows may have any."""
    holders = {}
    for name, site in zip(run.servers, sites, strict=True):
        kind = Kind.GENOTYPES if site.has_variants else Kind.GRID if site.has_grid else Kind.TABLE
        if site.rows or kind is not Kind.TABLE:
            holders[kind] = name
    kind, *others = [kind for kind in reversed(Kind) if kind in holders] or [Kind.TABLE]
    if others:
        raise InputError(
            f"server {holders[kind]} holds {kind.value}, and server {holders[others[0]]} not"
        )
    return kind
