"""Genotypes are centred and scaled by their pooled allele frequencies, as plink does."""

from typing import Any, Self

import numpy as np

from thinwire_common.arrays import Array
from thinwire_data.genotypes.scaling import seems_on_other_strand, standardised
from thinwire_data.prepare.contexts import Asking, Entries, Sites
from thinwire_data.prepare.step import ANY_NUMBER, Kind, Step, Terms, Vector, Where
from thinwire_data.prepare.steps.fill_means import filling_in_words
from thinwire_data.table import Table


def _give_frequencies(counts: Array) -> bool:
    return not np.any((counts[0] < 0) | (counts[0] > 2 * counts[1]))


class AlleleScaling(Step[dict[str, int]]):
    name = "genotypes"
    flag = None
    terms = Terms(
        kinds={Kind.GENOTYPES},
        rows=Where.AT_SITES,
        columns=Where.AT_SITES,
        sum="genotypes do not add up",
        excludes={},
        masked={"allele_counts": ANY_NUMBER, "palindromes": ANY_NUMBER},
    )
    learns_facts = {"gaps_filled": int}
    learns_vectors = {
        # Copies of the counted allele, and people with a call.
        "allele_counts": Vector(height=2, dtype=np.int64, is_sound=_give_frequencies),
        # The A/T and C/G variants, if the sites are to check their strand.
        "palindromes": Vector(is_stored=False),
    }
    fills_gaps = True

    @classmethod
    def checked(cls, value: Any) -> dict[str, int]:
        return dict(value)

    def fit(self, sites: Sites) -> Asking[Self]:
        from thinwire_data.labels.variants import are_palindromes

        counts = yield from sites.pooled("allele_counts")
        step = self.having(gaps_filled=int(sites.shape[0] * sites.shape[1] - counts[1].sum()))
        palindromes = are_palindromes(sites.columns or [])
        if not (sites.partition == "rows" and sites.count > 1 and palindromes.any()):
            return step._with_counts(counts)
        checked = step._with_counts(counts).having(palindromes=palindromes.astype(np.int64))
        if not (doubters := (yield from sites.doubters(checked))):
            return checked
        sites.note(
            f"the {np.count_nonzero(palindromes):,} A/T and C/G variants count for nothing: "
            f"their frequencies at {doubters} suggest that the strands differ"
        )
        return step._with_counts(counts * ~palindromes)

    def change(self, entries: Entries) -> None:
        copies = entries.with_zeros()
        copies[...] = standardised(copies, self.vectors["allele_counts"])

    def doubts(self, table: Table) -> bool:
        from thinwire_data.genotypes.calls import Calls

        if "palindromes" not in self.vectors or not isinstance(table.matrix, Calls):
            return False
        own, pooled = table.matrix.allele_counts(), self.vectors["allele_counts"]
        return seems_on_other_strand(own, pooled, self.vectors["palindromes"] != 0)

    def words(self) -> list[str]:
        lines = [
            f"{self.choice['variants']:,} variants were centred and scaled by their allele "
            "frequency over all sites, as plink does."
        ]
        if unused := self.choice["unused"]:
            lines.append(f"Being constant or unsafe, {unused:,} of them counted as 0.")
        return [*lines, filling_in_words(self.facts["gaps_filled"])]

    def _with_counts(self, counts: Array) -> Self:
        unused = np.count_nonzero((counts[0] == 0) | (counts[0] == 2 * counts[1]))
        summary = {"variants": counts.shape[1], "unused": int(unused)}
        return type(self)(summary, self.facts).having(allele_counts=counts)
