"""--numeric-only: a column that holds text at any site is left out at all."""

from typing import TYPE_CHECKING, Self

from thinwire_common.mentions import opt
from thinwire_data.labels.names import counted, listed_briefly
from thinwire_data.prepare.contexts import Arranging, Asking, Survey
from thinwire_data.prepare.step import Flag, Kind, Step, Terms, Where
from thinwire_data.table import Table

if TYPE_CHECKING:
    from thinwire_data.prepare.recipe import Recipe


class NumericOnly(Step[bool]):
    name = "numeric_only"
    flag = Flag("numeric_only", "leave out the columns that hold text")
    terms = Terms(
        kinds={Kind.TABLE, Kind.GRID},
        rows=Where.AT_SITES,
        columns=Where.AT_SITES,
        sum=Where.AT_SITES,
        excludes={},
        masked={},
    )
    learns_facts = {"left_out": lambda names: list(map(str, names))}

    def survey(self, sites: Survey) -> Asking[Self]:
        if not (text := (yield from sites.unused_text())):
            return self
        sites.note(f"left out {counted(len(text), 'column')} of text: {listed_briefly(text)}")
        return self.having(left_out=text)

    def arranged(self, table: Table, occasion: Arranging) -> Table:
        from thinwire_data.prepare import columns

        left_out = self.columns_taken()
        slips = [own.name for own in table.text if own.is_mostly_numbers and own.name in left_out]
        if slips and occasion.is_for_fit:
            occasion.note(
                f"left out {listed_briefly(slips)}, though they are mostly numbers; if their text "
                f"means that a value is missing, name it with {opt.missing_words}"
            )
        return columns.without(table, left_out)

    def words(self) -> list[str]:
        count = len(self.columns_taken())
        return [f"The run left out {counted(count, 'column')} of text."] if count else []

    def details(self) -> dict[str, list[str]]:
        return {"left out": self.columns_taken()}

    def columns_taken(self) -> list[str]:
        return list(self.facts.get("left_out", ()))

    def adds_nothing_to(self, recipe: "Recipe") -> bool:
        """Every model leaves out the text that it does not know, and genotypes have none."""
        return True
