"""One opened file of a shard, and a pass over its rows."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from thinwire_data.readers.base.column_choice import ColumnChoice
from thinwire_data.readers.base.frame import Batch, Frame
from thinwire_data.readers.base.source import Source
from thinwire_data.readers.base.totals import TotalsWatch
from thinwire_data.readers.formats import Format
from thinwire_data.readers.gathering.missing import MissingValues
from thinwire_data.readers.options import ReadOptions


@dataclass
class Findings:
    """What passes over a shard's files have come upon."""

    notes: list[str] = field(default_factory=list)
    gap_refusal: str | None = None
    rows_read: int = 0
    dropped_rows: list[int] = field(default_factory=list)


@dataclass(frozen=True)
class Part:
    frame: Frame
    format: Format
    sources: list[Source]
    choice: ColumnChoice
    options: ReadOptions
    keeps_gaps: bool = False

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.frame.dtype(self.choice)

    def batches(self, rows: int | None, findings: Findings) -> Iterator[Batch]:
        """One pass over the file, with the policy for missing values applied."""
        missing, dtype = MissingValues(self.choice, self.options, self.keeps_gaps), self.dtype
        # A total may or may not include the rows and codes that the policy takes out.
        before, after = TotalsWatch(), TotalsWatch()
        is_watched = self.format.has_totals and self.options.skip_footer is None
        for raw in self._unchanged(self.frame.batches(self.choice, rows)):
            batch = missing.resolve(raw)
            if is_watched:
                after.see(batch)
            if is_watched and self.options.missing in ("zero", "drop-rows"):
                before.see(raw)
            if missing.gap_refusal and dtype.kind != "f":
                dtype = np.dtype(np.float64)
            yield replace(batch, numbers=batch.numbers.astype(dtype, copy=False))
        after.finish()
        before.finish()
        findings.dropped_rows += [findings.rows_read + row for row in missing.dropped]
        findings.rows_read += missing.rows_read
        findings.notes += missing.summary(self.frame.origin)
        findings.gap_refusal = findings.gap_refusal or missing.gap_refusal

    def _unchanged(self, batches: Iterator[Batch]) -> Iterator[Batch]:
        """A change is looked for after each read, and explains whatever went wrong in it."""
        while True:
            try:
                batch = next(batches, None)
            finally:
                for source in self.sources:
                    source.check_unchanged()
            if batch is None:
                return
            yield batch
