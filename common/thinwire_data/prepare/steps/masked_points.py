"""A grid's points that have gaps are left out; if gaps are filled, those that have nothing else."""

from typing import Any, Self

from thinwire_data.labels.names import counted
from thinwire_data.prepare.contexts import Arranging, Asking, Sites, at_once
from thinwire_data.prepare.step import Kind, Step, Terms, Where
from thinwire_data.table import Table


class MaskedPoints(Step[dict[str, Any]]):
    name = "grid"
    flag = None
    terms = Terms(
        kinds={Kind.GRID},
        rows=Where.AT_SITES,
        columns=Where.AT_SITES,
        sum=Where.AT_SITES,
        excludes={},
        masked={},
    )

    @classmethod
    def checked(cls, value: Any) -> dict[str, Any]:
        return dict(value)

    def arranged(self, table: Table, occasion: Arranging) -> Table:
        """A model names its points, so a gap matters only in those."""
        from thinwire_data.prepare import columns

        if not occasion.is_for_fit:
            return table
        return columns.unmasked(table, occasion.fills_gaps, occasion.note)

    def fit(self, sites: Sites) -> Asking[Self]:
        return at_once(type(self)(sites.grid))

    def words(self) -> list[str]:
        count = self.choice["masked"]
        return [f"The run left out {counted(count, 'masked point')} of the grid."] if count else []
