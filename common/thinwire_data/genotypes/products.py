"""Packed genotypes behind the interface of `Centred`."""

from dataclasses import replace

import numpy as np

from thinwire_common.arrays import Array, Precision
from thinwire_common.native import calls as native
from thinwire_common.native import library
from thinwire_data.centred import Centred
from thinwire_data.genotypes.calls import Calls
from thinwire_data.genotypes.packing import NO_CALL
from thinwire_data.statistics import Statistics


def centred_calls(
    calls: Calls, shift: Array | None, weights: Array | None, dtype: Precision
) -> list[tuple[Centred, int]]:
    """Blocks of (calls - shift) * weights, each with its first row."""
    codes = _Codes(calls, shift, weights, dtype)
    return [(CentredPacked(codes, people), people.span.start) for people in calls.packed.blocks]


class _Codes:
    """Centring and scaling change only what each code stands for."""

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


class CentredPacked(Centred):
    def __init__(self, whole: _Codes, people: native.People) -> None:
        super().__init__((people.size, whole.calls.shape[1]), whole.dtype)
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

    def _tile(self, rows: slice | Array, out: Array | None = None) -> Array:
        first = self._people.span.start
        if isinstance(rows, slice):
            return self._whole.calls.unpacked(slice(first + rows.start, first + rows.stop))
        return self._whole.calls.unpacked(first + rows)


def column_statistics(calls: Calls) -> Statistics:
    """From the counts of the codes, with no pass over the calls."""
    counts = calls.counts
    means = np.vecdot(counts, calls.values) / max(calls.shape[0], 1)
    return Statistics(calls.shape[0], means, np.vecdot(counts, (calls.values.T - means).T ** 2))
