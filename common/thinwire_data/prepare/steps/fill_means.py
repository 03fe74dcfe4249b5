"""--missing mean: each gap gets its column's mean over all the sites."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np

from thinwire_data.labels.names import counted, listed_briefly
from thinwire_data.prepare.contexts import Asking, Entries, Sites
from thinwire_data.prepare.step import ANY_NUMBER, Flag, Kind, Step, Terms, Vector, Where

if TYPE_CHECKING:
    from thinwire_data.prepare.recipe import Recipe


class FillMeans(Step[str]):
    name = "missing"
    flag = Flag("missing", word="mean")
    terms = Terms(
        kinds={Kind.TABLE, Kind.GRID},
        rows=Where.AT_SITES,
        columns=Where.AT_SITES,
        sum="a gap in one share is no gap in the sum",
        excludes={},
        masked={"fill_means": ANY_NUMBER},
    )
    learns_facts = {"gaps_filled": int}
    learns_vectors = {"fill_means": Vector()}
    fills_gaps = True

    @classmethod
    def checked(cls, value: Any) -> str:
        return "mean"

    def fit(self, sites: Sites) -> Asking[Self]:
        totals, counts = yield from sites.pooled("present_values")
        counts, (rows, width) = np.rint(counts), sites.shape
        is_scarce = (counts > 0) & (2 * counts < rows)
        for which, what in (
            (counts == 0, "with no value at any site, and so taken as 0"),
            (is_scarce, "with more gaps than values, and so mostly the mean"),
        ):
            names = [sites.columns[j] if sites.columns else f"#{j + 1}" for j in which.nonzero()[0]]
            if names:
                sites.note(f"{counted(len(names), 'column')} {what}: {listed_briefly(names)}")
        gaps = int(rows * width - counts.sum())
        return self.having(fill_means=totals / np.maximum(counts, 1), gaps_filled=gaps)

    def change(self, entries: Entries) -> None:
        means = entries.of_columns(self.vectors["fill_means"])
        np.copyto(entries.values, means, "same_kind", np.isnan(entries.values))

    def words(self) -> list[str]:
        return [filling_in_words(self.facts["gaps_filled"])]

    def adds_nothing_to(self, recipe: "Recipe") -> bool:
        return recipe.fills_gaps


def filling_in_words(gaps: int) -> str:
    return f"The column's mean over all sites was put in {counted(gaps, 'gap')}."
