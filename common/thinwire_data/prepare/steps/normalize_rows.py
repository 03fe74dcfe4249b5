"""--normalize-rows: each row is scaled to add up to one total. A row of zeros stays one."""

import math
import numbers
from typing import Any, Self

import numpy as np

from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_data.prepare.contexts import Asking, Entries, Sites
from thinwire_data.prepare.step import MILD_FACTOR, Flag, Kind, Step, Terms, Vector, Where

_FOR_COUNTS = f"and {opt.normalize_rows} is for counts and amounts"


class NormalizeRows(Step[float]):
    name = "normalize_rows"
    flag = Flag("normalize_rows", "scale each row to this sum", "TOTAL", float)
    terms = Terms(
        kinds={Kind.TABLE, Kind.GRID},
        rows=Where.AT_SITES,
        columns=Where.AT_SITES,
        sum=Where.AT_SITES,
        excludes={"one_hot": "a category is no part of a total"},
        masked={"normalize_rows": MILD_FACTOR, "row_totals": MILD_FACTOR},
    )
    learns_vectors = {"row_totals": Vector(along_rows=True, is_stored=False)}

    @classmethod
    def checked(cls, value: Any) -> float:
        if (
            isinstance(value, bool)
            or not isinstance(value, numbers.Real)
            or not 0 < float(value) < math.inf
        ):
            raise InputError(f"{opt.normalize_rows} takes a total above 0, not {value!r}")
        return float(value)

    def fit(self, sites: Sites) -> Asking[Self]:
        if sites.partition == "rows":
            return self
        (totals,) = yield from sites.pooled("row_totals")
        if negative := np.count_nonzero(totals < 0):
            raise InputError(f"{negative:,} rows add up to less than 0, {_FOR_COUNTS}")
        return self.having(row_totals=totals)

    def change(self, entries: Entries) -> None:
        pooled, values = self.vectors.get("row_totals"), entries.values
        totals = entries.row_sums() if pooled is None else pooled[entries.rows]
        factors = np.divide(self.choice, totals, out=np.zeros(len(totals)), where=totals > 0)
        values *= entries.of_rows(factors)

    def floor(self) -> tuple[float, str]:
        return 0.0, f"is negative, {_FOR_COUNTS}"

    def words(self) -> list[str]:
        return [f"Each row was scaled to add up to {self.choice:g}."]
