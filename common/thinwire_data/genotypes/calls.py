"""A matrix of genotypes. Choosing, turning and scaling its variants copies none of the calls."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np

from thinwire_common.arrays import Array, Block
from thinwire_data.genotypes.packing import NO_CALL, Packed
from thinwire_data.sources.memory import tiles

T = TypeVar("T")

_BLOCK_ENTRIES = 1 << 21
_NOBODY = NO_CALL * 0b01010101


@dataclass(frozen=True, eq=False)
class Calls:
    """A `BlockSource`. Its blocks are unpacked, for tasks that cannot use `centred_calls`."""

    packed: Packed
    variants: Array  # of each column: its place among the packed ones, or -1 if the site lacks it
    # Of each column: what its four codes stand for. NaN is a gap. The value of one copy lies midway
    # between those of none and two, on which the native products rely.
    values: Array
    people: list[tuple[str, str]]  # PLINK's family and individual; "" if there are no families

    @property
    def shape(self) -> tuple[int, int]:
        return self.packed.array.shape[1], len(self.variants)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.float64)

    @property
    def counts(self) -> Array:
        """For each column, how many people have each code."""
        counts: Array = self.packed.counts[self.variants]
        counts[self.variants < 0] = self.shape[0] * (np.arange(4) == NO_CALL)
        return counts

    def map_blocks(self, work: Callable[[Block, int], T]) -> Iterator[T]:
        for rows in tiles(self, _BLOCK_ENTRIES):
            yield work(self.unpacked(rows), rows.start)

    def unpacked(self, people: slice | Array) -> Array:
        groups = np.ascontiguousarray(self.packed.array[:, people].T)
        codes = groups.take(self.variants >> 2, axis=1)
        codes >>= (2 * (self.variants & 3)).astype(np.uint8)
        codes &= 3
        codes[:, self.variants < 0] = NO_CALL
        firsts = 4 * np.arange(len(self.variants), dtype=np.int32)
        return np.asarray(self.values.take(codes + firsts))

    def turned(self, which: Array) -> Self:
        """Count the other allele of some variants."""
        return replace(self, values=np.where(which[:, None], 2 - self.values, self.values))

    def moved_columns(self, positions: Array, width: int) -> Self:
        """Column j becomes column `positions[j]`; -1 leaves it out."""
        kept = positions >= 0
        variants, values = np.full(width, -1), np.full((width, 4), np.nan)
        variants[positions[kept]], values[positions[kept]] = self.variants[kept], self.values[kept]
        return replace(self, variants=variants, values=values)

    def moved_rows(self, positions: Array, height: int) -> Self:
        """As `moved_columns`. A person that the site lacks has no calls."""
        kept = np.flatnonzero(positions >= 0)
        origins = np.full(height, -1)
        origins[positions[kept]] = kept
        array = self.packed.array.take(origins, axis=1)
        array[:, origins < 0] = _NOBODY
        people = [self.people[index] if index >= 0 else ("", "") for index in origins.tolist()]
        return replace(self, packed=Packed(array), people=people)

    def allele_counts(self) -> Array:
        """Two rows: copies of each counted allele, and people with a call."""
        counts = np.where(np.isnan(self.values), 0, self.counts)
        copies = np.vecdot(counts, np.nan_to_num(self.values).astype(np.int64))
        return np.array([copies, counts.sum(axis=1)])
