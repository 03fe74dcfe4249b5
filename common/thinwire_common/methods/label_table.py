"""Counts of labels as a table of integers that adds up: an invertible Bloom lookup table.

Each label is added, as many times as it occurs, to one cell in each of three parts. A cell that
holds one label alone gives it back, and taking that label out of its other cells frees more. The
sum of the sites' tables is the table of the pooled rows, so it does not show who has which label.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.numerics import hashing

LARGEST_DIGIT = 0xFFFF
_PARTS = 3
_CHECK_BYTES = 8


@dataclass(frozen=True)
class LabelTable:
    """A row for each cell: a count, and the digits. A last row counts labels that are too long."""

    cells: int  # in each part
    digits: int  # of two bytes, for a label and the mark of its end

    @property
    def shape(self) -> tuple[int, int]:
        return _PARTS * self.cells + 1, 1 + self.digits + _CHECK_BYTES // 2

    def of(self, counts: Mapping[str, int]) -> Array:
        limits.check_shape(*self.shape)
        table = np.zeros(self.shape, np.int64)
        for label, count in counts.items():
            text = label.encode(errors="surrogatepass")
            if len(text) < 2 * self.digits:
                table[self._places(text)] += count * self._row(text)
            else:
                table[-1, 0] += count
        return table

    def is_too_narrow(self, table: Array) -> bool:
        return bool(table[-1, 0])

    def labels(self, table: Array) -> list[str] | None:
        """None if the table is too crowded to give them all."""
        left, found = table[:-1].astype(np.int64), list[bytes]()
        waiting = list(range(len(left)))
        while waiting and len(found) < len(left):
            cell = left[waiting.pop()].copy()
            if cell[0] <= 0:
                continue
            padded = (cell[1 : 1 + self.digits] // cell[0]).astype("<u2").tobytes()
            text = padded.rstrip(b"\0")[:-1]
            if np.array_equal(cell, cell[0] * self._row(text)):
                found.append(text)
                places = self._places(text)
                left[places] -= cell
                waiting += places
        return None if left.any() else sorted(x.decode(errors="surrogatepass") for x in found)

    def _row(self, text: bytes) -> Array:
        check = hashing.digest(text).to_bytes(_CHECK_BYTES, "little")
        digits = np.frombuffer((text + b"\1").ljust(2 * self.digits, b"\0") + check, "<u2")
        return np.append(1, digits.astype(np.int64))

    def _places(self, text: bytes) -> list[int]:
        key = hashing.digest(text)
        return [
            part * self.cells + hashing.derive(key, self.cells, part) % self.cells
            for part in range(_PARTS)
        ]
