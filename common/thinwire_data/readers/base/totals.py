"""A spreadsheet's row of totals would pass for the largest row of data."""

import re

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_data.readers.base.frame import Batch

_TOTAL = re.compile(
    r"\W*(grand |sub)?(totals?|totale|totaal|sum|summe|suma|somme|gesamt\w*|all"
    r"|итого|合计|合計)\W*",
    re.IGNORECASE,
)
_MEAN = re.compile(r"\W*(mean|average|avg|mittelwert|moyenne|promedio|平均)\W*", re.IGNORECASE)
# Any row that sums up others, such as "North total".
SUMMARY = re.compile(rf"(.* |sub-?)?totals?\W*|total .*|sum\W*|{_MEAN.pattern}", re.IGNORECASE)
_FEWEST_ROWS_WITHOUT_A_LABEL = 4


class TotalsWatch:
    """Sees all the batches of a file, and refuses a last row that adds up the others."""

    def __init__(self) -> None:
        self._sums: Array | float = 0.0
        self._gaps: Array | int = 0
        self._rows = 0
        self._last: Batch | None = None

    def see(self, batch: Batch) -> None:
        if len(batch.numbers):
            with np.errstate(over="ignore", invalid="ignore"):
                sums = np.einsum("ij->j", batch.numbers)
                if np.isnan(sums).any():
                    sums = np.nansum(batch.numbers, axis=0)
                    self._gaps = self._gaps + np.isnan(batch.numbers).sum(axis=0)
                self._sums = self._sums + sums
            self._rows += len(batch.numbers)
            self._last = batch

    def finish(self) -> None:
        if self._last is not None and self._rows > 2 and self._is_total(self._last):
            raise InputError(
                f"{self._last.place(len(self._last.numbers) - 1)}: the last row is the total or "
                f"the mean of those above it; pass {opt.skip_footer(1)} to leave it out, or "
                f"{opt.skip_footer(0)} if it is data"
            )

    def _is_total(self, batch: Batch) -> bool:
        last = np.nan_to_num(batch.numbers[-1])
        above = self._sums - last
        labels = [column[-1].as_py() or "" for column in batch.labels.values()]
        if any(map(_MEAN.fullmatch, labels)):
            above = above / np.maximum(self._rows - self._gaps - 1, 1)
        if any(_TOTAL.fullmatch(label) or _MEAN.fullmatch(label) for label in labels):
            if len(last) and np.isnan(batch.numbers[-1]).all():
                return True  # formulas that were never worked out
            # Totals may be taken before rounding, and some columns may show a mean instead.
            return bool((np.isclose(last, above, rtol=0.01, atol=0) & (last != 0)).any())
        is_telling = self._rows > _FEWEST_ROWS_WITHOUT_A_LABEL and len(set(last) - {0}) > 1
        return is_telling and bool(np.allclose(last, above, rtol=1e-4, atol=0))
