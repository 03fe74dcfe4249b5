"""The steps of one run or model, in order, and all that follows from their declarations."""

from collections.abc import Callable, Iterable, Iterator, Mapping, MutableMapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_data.labels.names import index_of
from thinwire_data.prepare.contexts import Arranging, Entries
from thinwire_data.prepare.step import Kind, Step, Where
from thinwire_data.prepare.steps import STEPS
from thinwire_data.prepare.steps.numeric_only import NumericOnly
from thinwire_data.table import Table


class Recipe:
    def __init__(self, steps: Iterable[Step[Any]] = ()) -> None:
        """A later step replaces an earlier one of its name."""
        named = {step.name: step for step in steps}
        self._steps = [named[kind.name] for kind in STEPS if kind.name in named]
        for step in self._steps:
            for other, why in step.terms.excludes.items():
                if other in named:
                    raise InputError(f"{step.title} does not go with {named[other].title}: {why}")

    @staticmethod
    def taken_from(keywords: MutableMapping[str, Any]) -> "Recipe":
        """Removes the keywords that it uses."""
        steps = []
        for kind in STEPS:
            flag = kind.flag
            if flag and flag.keyword in keywords and flag.word in (None, keywords[flag.keyword]):
                value = keywords.pop(flag.keyword)
                choice = False if value is None else kind.checked(value)
                steps += [] if choice is False or choice == () else [kind(choice)]
        return Recipe(steps)

    def __iter__(self) -> Iterator[Step[Any]]:
        return iter(self._steps)

    def __len__(self) -> int:
        return len(self._steps)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recipe) and self._contents() == other._contents()

    def __hash__(self) -> int:
        return hash(repr(self))

    def _contents(self) -> list[object]:
        return [
            (step.name, step.choice, step.facts, {k: v.tobytes() for k, v in step.vectors.items()})
            for step in self
        ]

    def __repr__(self) -> str:
        return f"Recipe({', '.join(f'{step.name}={step.choice!r}' for step in self)})"

    @property
    def fills_gaps(self) -> bool:
        return any(step.fills_gaps for step in self)

    @property
    def is_of_genotypes(self) -> bool:
        return any(step.terms.kinds == {Kind.GENOTYPES} for step in self)

    @property
    def on_values(self) -> "Recipe":
        return Recipe(step for step in self if step.changes_values)

    def suited_to(self, kind: Kind) -> "Recipe":
        """With the steps that such data always takes, and without those that they make needless."""
        unasked = Recipe(own({}) for own in STEPS if own.flag is None and kind in own.terms.kinds)
        for step in self:
            if kind not in step.terms.kinds and not step.adds_nothing_to(unasked):
                if Kind.TABLE in step.terms.kinds:
                    raise InputError(f"{step.title} does not apply to {kind.value}")
                needed = " or ".join(own.value for own in Kind if own in step.terms.kinds)
                raise InputError(f"{step.title} needs {needed}, and the data is {kind.value}")
        return Recipe([*unasked, *(step for step in self if kind in step.terms.kinds)])

    def check_under(self, partition: str) -> None:
        for step in self:
            if isinstance(why := step.under(partition), str):
                raise InputError(f"{step.title} does not go with {opt.partition(partition)}: {why}")

    def after_adding(self, partition: str) -> "Recipe":
        """The steps that no site can do to its share: a function of a sum, and all that follow."""
        ways = [step.under(partition) for step in self]
        first = ways.index(Where.AFTER_ADDING) if Where.AFTER_ADDING in ways else len(ways)
        return Recipe(self._steps[first:])

    def unknown_text(self, text: Sequence[str], columns: Sequence[str] | None) -> list[str]:
        """What a model leaves out besides. Without names it cannot tell."""
        used, left_out = list(columns or ()), list[str]()
        for step in self:
            (left_out if isinstance(step, NumericOnly) else used).extend(step.columns_taken())
        unknown = [name for name in text if name not in left_out and index_of(name, used) is None]
        return [] if columns is None else unknown

    def leaving_out(self, text: Sequence[str]) -> "Recipe":
        step = next((own for own in self if isinstance(own, NumericOnly)), NumericOnly(True))
        left_out = [*step.columns_taken(), *text]
        return Recipe([*self, step.having(left_out=left_out)]) if text else self

    def arranged(self, table: Table, note: Callable[[str], None], is_for_fit: bool) -> Table:
        for step in self:
            table = step.arranged(table, Arranging(note, is_for_fit, self.fills_gaps))
        return table

    def change(self, entries: Entries) -> None:
        for step in self:
            step.change(entries)

    def floor(self) -> tuple[float, str] | None:
        """The highest. While all that is left to do is linear, the values may be one share of a
        sum, which can be negative."""
        last = max((n for n, step in enumerate(self, 1) if not step.is_linear), default=0)
        floors = filter(None, (step.floor() for step in self._steps[:last]))
        return max(floors, key=lambda floor: floor[0], default=None)

    def indicators(self, columns: Sequence[str] | None) -> Array | None:
        """Which of the columns stand for categories."""
        names = {name for step in self for name in step.indicators()}
        return np.array([name in names for name in columns]) if names and columns else None

    def of_columns(self, chosen: Array | slice) -> "Recipe":
        def own(step: Step[Any]) -> Mapping[str, Array]:
            return {
                name: vector if step.learns_vectors[name].along_rows else vector[..., chosen]
                for name, vector in step.vectors.items()
            }

        return Recipe(replace(step, vectors=own(step)) for step in self)

    def check_fitted(self, rows: int | None, width: int) -> None:
        for step in self:
            for name, form in step.learns_vectors.items():
                vector = step.vectors.get(name)
                if vector is None and form.is_stored:
                    raise InputError(f"{step.title} lacks its {name}")
                if vector is not None and vector.shape[-1] != (rows if form.along_rows else width):
                    raise InputError(f"the {name} of {step.title} do not fit the data's shape")

    @property
    def advice_if_lacking(self) -> str:
        """For new data that lacks some of the model's columns."""
        fate = "their means" if self.fills_gaps else "zero"
        return f"give {opt.match('union')} to count them as {fate}"

    def note_if_lacking(self, positions: Array, width: int) -> str | None:
        """`positions` are where new data's columns stand among the model's, or -1."""
        lacking = width - np.count_nonzero(positions >= 0)
        if not lacking or not self.is_of_genotypes:
            return None
        return f"it lacks {lacking:,} of the {width:,} variants, which draws its scores towards 0"
