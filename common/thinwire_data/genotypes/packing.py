"""Genotypes as they are held: a byte is one person's calls for a group of four variants."""

import functools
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
_PANEL_VARIANTS = 4 * native.PANEL


@dataclass(frozen=True, eq=False)
class Packed:
    array: Array  # groups x people, with the first variant of a group in the lowest bits

    @functools.cached_property
    def counts(self) -> Array:
        """For each variant, how many people have each code."""
        if library.is_loaded():
            return native.count(self.array)
        codes = np.arange(256)[:, None, None] >> 2 * np.arange(4)[:, None] & 3
        meanings = (codes == np.arange(4)).reshape(256, 16).astype(np.int64)
        counts = [np.bincount(group, minlength=256) @ meanings for group in self.array]
        return np.array(counts, np.int64).reshape(-1, 4)

    @functools.cached_property
    def checksum(self) -> int:
        return zlib.crc32(self.array.reshape(-1).data)


def pack(pieces: Iterable[Array], variants: int, people: int) -> Packed:
    """From runs of variants in the form of a .bed file: a row a variant, and four people a byte."""
    array = np.zeros((-(-variants // _PANEL_VARIANTS) * native.PANEL, people), np.uint8)
    first = 0
    for piece in pieces:
        # Calls of all zeros fill the piece's first and last group, and change nothing there.
        before = first % 4
        rows = np.pad(piece, ((before, -(before + len(piece)) % 4), (0, 0)))
        groups = array[first // 4 :][: len(rows) // 4]
        groups |= _regrouped(rows)[:, :people]
        first += len(piece)
    return Packed(array)


def _regrouped(rows: Array) -> Array:
    """Four variants' bytes make a word, which is a 4 x 4 matrix of calls. This transposes it."""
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
