"""Packed genotypes behind the interface of `Centred`."""

import itertools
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

# Enough to pay for building a group's table, and few enough that their rows stay in the cache.
_BLOCK_PEOPLE = 6000


class CentredCalls:
    """(calls - shift) * weights. Only what each code stands for is changed."""

    def __init__(
        self, calls: Calls, shift: Array | None, weights: Array | None, dtype: Precision
    ) -> None:
        values = calls.values if shift is None else calls.values - shift[:, None]
        values = (values if weights is None else values * weights[:, None]).astype(dtype)
        self.calls, self.dtype = replace(calls, values=values), dtype
        self.is_held = calls.variants >= 0
        self.places = calls.variants[self.is_held]
        self.packed_values = np.zeros((4 * len(calls.packed.array), 4), dtype)
        self.packed_values[self.places] = values[self.is_held]

    def blocks(self) -> Iterator[tuple[Centred, int]]:
        """Each with its first row."""
        count = self.calls.shape[0]
        ends = np.linspace(0, count, -(-count // _BLOCK_PEOPLE) + 1).astype(int).tolist()
        for start, stop in itertools.pairwise(ends):
            yield _Block(self, slice(start, stop)), start


class _Block(Centred):
    """Without native code, `Centred` multiplies the unpacked tiles."""

    def __init__(self, whole: CentredCalls, people: slice) -> None:
        shape = people.stop - people.start, whole.calls.shape[1]
        super().__init__(np.broadcast_to(whole.dtype(0), shape), None, None, whole.dtype)
        self._whole, self._people = whole, people
        self._operands = whole.calls.packed.array, people, whole.packed_values, whole.places
        # A variant that the site lacks has one value for everybody.
        self._lacking = whole.calls.values[~whole.is_held, NO_CALL]

    def times(self, x: Array) -> Array:
        if not library.is_loaded():
            return super().times(x)
        if not len(self._lacking):
            return native.times(*self._operands, x)
        y = native.times(*self._operands, x[self._whole.is_held])
        y += self._lacking @ x[~self._whole.is_held]
        return y

    def transposed_times(self, y: Array) -> Array:
        if not library.is_loaded():
            return super().transposed_times(y)
        held = native.transposed_times(*self._operands, y)
        if not len(self._lacking):
            return held
        total = np.empty((self.shape[1], y.shape[1]), self.dtype)
        total[self._whole.is_held] = held
        total[~self._whole.is_held] = np.outer(self._lacking, y.sum(axis=0))
        return total

    def gram_times(self, x: Array) -> tuple[Array, Array]:
        if not library.is_loaded():
            return super().gram_times(x)
        y = self.times(x)
        return y, self.transposed_times(y)

    def _suits_native_dense(self, vectors: int = 1) -> bool:
        return False

    def _suits_single_vectors(self, vectors: int) -> bool:
        return False

    def _convert(self, rows: slice | Array, out: Array | None) -> Array:
        first = self._people.start
        if isinstance(rows, slice):
            return self._whole.calls.unpacked(slice(first + rows.start, first + rows.stop))
        return self._whole.calls.unpacked(first + rows)


def column_statistics(calls: Calls) -> Statistics:
    """From the counts of the codes, with no pass over the calls."""
    counts = calls.counts
    means = np.vecdot(counts, calls.values) / max(calls.shape[0], 1)
    return Statistics(calls.shape[0], means, np.vecdot(counts, (calls.values.T - means).T ** 2))
