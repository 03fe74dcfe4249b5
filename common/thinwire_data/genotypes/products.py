"""Packed genotypes behind the interface of `Centred`."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.native import calls as native
from thinwire_common.native import library
from thinwire_data.centred import Centred, Precision
from thinwire_data.genotypes.calls import Calls
from thinwire_data.genotypes.packing import NO_CALL
from thinwire_data.statistics import Statistics


class CentredCalls:
    """(calls - shift) * weights. Only what each code stands for is changed."""

    def __init__(
        self, calls: Calls, shift: Array | None, weights: Array | None, dtype: Precision
    ) -> None:
        values = calls.values if shift is None else calls.values - shift[:, None]
        values = (values if weights is None else values * weights[:, None]).astype(dtype)
        self.calls, self.dtype = replace(calls, values=values), dtype
        held, self.lacking = np.flatnonzero(calls.variants >= 0), np.flatnonzero(calls.variants < 0)
        self.columns = np.full(4 * len(calls.packed.array), -1)
        self.columns[calls.variants[held]] = held
        self.packed_values = np.zeros((len(self.columns), 4), dtype)
        self.packed_values[calls.variants[held]] = values[held]

    def blocks(self) -> Iterator[tuple[Centred, int]]:
        """Each with its first row."""
        for people in self.calls.packed.blocks:
            yield _Block(self, people), people.span.start


class _Block(Centred):
    """Without native code, `Centred` multiplies the unpacked tiles."""

    def __init__(self, whole: CentredCalls, people: native.People) -> None:
        shape = people.size, whole.calls.shape[1]
        super().__init__(np.broadcast_to(whole.dtype(0), shape), None, None, whole.dtype)
        self._whole, self._people = whole, people
        self._variants = whole.packed_values, whole.columns
        # A variant that the site lacks has one value for everybody.
        self._lacking = whole.calls.values[whole.lacking, NO_CALL]

    def times(self, x: Array) -> Array:
        if not library.is_loaded():
            return super().times(x)
        y = self._people.times(*self._variants, x)
        y += self._lacking @ x[self._whole.lacking]
        return y

    def transposed_times(self, y: Array) -> Array:
        if not library.is_loaded():
            return super().transposed_times(y)
        total = self._people.transposed_times(*self._variants, y, self.shape[1])
        total[self._whole.lacking] = np.outer(self._lacking, y.sum(axis=0))
        return total

    def gram_times(self, x: Array) -> tuple[Array, Array]:
        if not library.is_loaded():
            return super().gram_times(x)
        y = self.times(x)
        return y, self.transposed_times(y)

    def _suits_native_dense(self, vectors: int = 1) -> bool:
        return False

    def _suits_rows(self, vectors: int) -> bool:
        return False

    def _convert(self, rows: slice | Array, out: Array | None) -> Array:
        first = self._people.span.start
        if isinstance(rows, slice):
            return self._whole.calls.unpacked(slice(first + rows.start, first + rows.stop))
        return self._whole.calls.unpacked(first + rows)


def column_statistics(calls: Calls) -> Statistics:
    """From the counts of the codes, with no pass over the calls."""
    counts = calls.counts
    means = np.vecdot(counts, calls.values) / max(calls.shape[0], 1)
    return Statistics(calls.shape[0], means, np.vecdot(counts, (calls.values.T - means).T ** 2))
