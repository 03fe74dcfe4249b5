"""A spreadsheet's row of totals would pass for the largest row of data."""

import re

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_data.readers.frame import Batch

_TOTAL = re.compile(
    r"\W*(grand |sub)?(totals?|totale|totaal|sum|summe|suma|somme|gesamt\w*|all"
    r"|итого|合计|合計)\W*",
    re.IGNORECASE,
)
_FEWEST_ROWS_WITHOUT_A_LABEL = 4


def _column_sums(numbers: Array) -> Array:
    sums: Array = np.einsum("ij->j", numbers)
    return np.nansum(numbers, axis=0) if np.isnan(sums).any() else sums


class TotalsWatch:
    """Sees all the batches of a file, and refuses a last row that adds up the others."""

    def __init__(self) -> None:
        self._sums: Array | float = 0.0
        self._rows = 0
        self._last: Batch | None = None

    def see(self, batch: Batch) -> None:
        if len(batch.numbers):
            with np.errstate(over="ignore", invalid="ignore"):
                self._sums = self._sums + _column_sums(batch.numbers)
            self._rows += len(batch.numbers)
            self._last = batch

    def finish(self) -> None:
        if self._last is not None and self._rows > 2 and self._is_total(self._last):
            raise InputError(
                f"{self._last.place(len(self._last.numbers) - 1)}: the last row is the total of "
                "those above it; pass --skip-footer 1 to leave it out, or --skip-footer 0 if it "
                "is data"
            )

    def _is_total(self, batch: Batch) -> bool:
        last = np.nan_to_num(batch.numbers[-1])
        above = self._sums - last
        if any(_TOTAL.fullmatch(column[-1].as_py()) for column in batch.labels.values()):
            # Totals may be taken before rounding, and some columns may show a mean instead.
            return bool((np.isclose(last, above, rtol=0.01, atol=0) & (last != 0)).any())
        is_telling = self._rows > _FEWEST_ROWS_WITHOUT_A_LABEL and len(set(last) - {0}) > 1
        return is_telling and bool(np.allclose(last, above, rtol=1e-4, atol=0))
