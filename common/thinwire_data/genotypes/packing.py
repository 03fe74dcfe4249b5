"""Genotypes as they are held: a byte is one person's calls for a group of four variants."""

import functools
import itertools
import zlib
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.native import calls as native
from thinwire_common.native import library

# PLINK's codes, and how many copies of the counted allele each stands for.
TWO_COPIES, NO_CALL, ONE_COPY, NO_COPY = range(4)
COPIES = np.array([2, np.nan, 1, 0])
# Padding is part of the checksum, by which a run knows its shard again after an upgrade.
_PADDED_GROUPS = 4
# Enough to pay for building a group's table, and few enough that their rows stay in the cache.
_BLOCK_PEOPLE = 6000


@dataclass(frozen=True, eq=False)
class Packed:
    array: Array  # groups x people, with the first variant of a group in the lowest bits

    @functools.cached_property
    def blocks(self) -> list[native.People]:
        count = self.array.shape[1]
        ends = np.linspace(0, count, -(-count // _BLOCK_PEOPLE) + 1).astype(int).tolist()
        return [native.People(self.array, slice(*pair)) for pair in itertools.pairwise(ends)]

    @functools.cached_property
    def counts(self) -> Array:
        """For each variant, how many people have each code."""
        if library.is_loaded() and self.blocks:
            return functools.reduce(np.add, (block.counts for block in self.blocks))
        codes = np.arange(256)[:, None, None] >> 2 * np.arange(4)[:, None] & 3
        meanings = (codes == np.arange(4)).reshape(256, 16).astype(np.int64)
        counts = [np.bincount(group, minlength=256) @ meanings for group in self.array]
        return np.array(counts, np.int64).reshape(-1, 4)

    @functools.cached_property
    def checksum(self) -> int:
        return zlib.crc32(self.array.reshape(-1).data)


def pack(pieces: Iterable[Array], variants: int, people: int) -> Packed:
    """From runs of variants in the form of a .bed file: a row a variant, and four people a byte."""
    array = np.zeros((-(-variants // (4 * _PADDED_GROUPS)) * _PADDED_GROUPS, people), np.uint8)
    first = 0
    for piece in pieces:
        # Calls of all zeros fill the piece's first and last group, and change nothing there.
        padding = first % 4, -(first + len(piece)) % 4
        rows = np.pad(piece, (padding, (0, 0))) if any(padding) else piece
        groups = array[first // 4 :][: len(rows) // 4]
        groups |= _regrouped(rows)[:, :people]
        first += len(piece)
    return Packed(array)


def _regrouped(rows: Array) -> Array:
    """Four variants' bytes make a word, which is a 4 x 4 matrix of calls. This transposes it."""
    if library.is_loaded():
        return native.regrouped(rows)
    squares = np.empty((len(rows) // 4, rows.shape[1], 4), np.uint8)
    for variant in range(4):
        squares[:, :, variant] = rows[variant::4]
    words = squares.view("<u4")
    for distance, mask in ((6, 0x00CC00CC), (12, 0x0000F0F0)):
        differences = (words ^ words >> distance) & mask
        words ^= differences | differences << distance
    return squares.reshape(len(squares), 4 * rows.shape[1])


def as_bed(codes: Array) -> Array:
    """Rows of codes, in the form that `pack` takes."""
    padded = np.pad(codes.astype(np.uint8, copy=False), ((0, 0), (0, -codes.shape[1] % 4)))
    parts = (padded[:, person::4] << 2 * person for person in range(4))
    bed: Array = functools.reduce(np.bitwise_or, parts)
    return bed
