"""A shard that stays on disk, and is read again for each pass."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from thinwire_common.arrays import Block
from thinwire_common.errors import LimitError
from thinwire_common.mentions import opt
from thinwire_data.readers.gathering.part import Findings, Part

T = TypeVar("T")

# Larger blocks make no product quicker.
_LARGEST_BLOCK_BYTES = 64 << 20


def stays_on_disk(parts: list[Part], memory: int | None) -> bool:
    """Whether the files, as the 64-bit numbers that steps work in, pass half of the limit."""
    if any(part.frame.rows is None for part in parts):
        return False
    cells = sum((part.frame.rows or 0) * part.frame.schema.width for part in parts)
    return memory is not None and 8 * cells > memory // 2


def block_rows(parts: list[Part], memory: int) -> int:
    """The rows that take at most an eighth of the limit."""
    widest = max(parts, key=lambda part: part.frame.schema.width).frame
    row_bytes = 8 * widest.schema.width
    if row_bytes > memory // 8:
        raise LimitError(
            f"{widest.origin}: a block of even one row needs {opt.memory(8 * row_bytes)} or more"
        )
    return max(min(memory // 8, _LARGEST_BLOCK_BYTES) // row_bytes, 1)


@dataclass(frozen=True)
class FileBlocks:
    """A `BlockSource`. Each pass opens the files for itself, so passes may overlap."""

    parts: list[Part]
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    block_rows: int

    def map_blocks(self, work: Callable[[Block, int], T]) -> Iterator[T]:
        for part in self.parts:
            for source in part.sources:
                source.check_unchanged()
        start = 0
        for part in self.parts:
            for batch in part.batches(self.block_rows, Findings()):
                if len(batch.numbers):
                    yield work(batch.numbers.astype(self.dtype, copy=False), start)
                    start += len(batch.numbers)
