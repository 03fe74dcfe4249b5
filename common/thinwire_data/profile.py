"""Figures about a shard, from samples of its rows and columns, that put a run's cost in context."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import zstandard

from thinwire_common.arrays import Array, Block
from thinwire_data import packing
from thinwire_data.genotypes.calls import Calls
from thinwire_data.table import BlockSource

_SAMPLE_ENTRIES = 1 << 18
_STRETCHES, _STRETCH_BYTES = 4, 1 << 18


@dataclass(frozen=True)
class Profile:
    packed_bytes: int  # the whole shard, in the smallest packing
    bytes_by_rows: int  # the same with its rows compressed as they are, as a protocol sends them
    busy_columns: int  # the perplexity of the columns' fractions of the energy


def profile(source: BlockSource, stored: int) -> Profile:
    if not stored:
        return Profile(0, 0, 0)
    if isinstance(source, Calls):
        return _of_genotypes(source)
    stride = -(-stored // _SAMPLE_ENTRIES)
    chosen = packing.ColumnSample.of(source.shape, stored, _SAMPLE_ENTRIES)

    def take(block: Block, start: int) -> tuple[Block, Block]:
        return _copy(block[-start % stride :: stride]), chosen.take(block, start)

    sample, some_columns = map(_stacked, zip(*source.map_blocks(take), strict=True))
    if sp.issparse(sample):
        arrays: list[Array] = [
            sample.data,
            np.diff(sample.indices, prepend=0),
            np.diff(sample.indptr),
        ]
        columns = np.unique(sample.indices, return_inverse=True)[1]
        energies = np.bincount(columns, np.square(sample.data, dtype=np.float64))
    else:
        arrays, energies = [sample], np.square(sample, dtype=np.float64).sum(axis=0)
    fractions = energies[energies > 0] / energies.sum()
    busy = np.exp(-np.sum(fractions * np.log(fractions.clip(1e-300))))
    best = by_rows = sum(map(packing.compressed_size, arrays)) * source.shape[0] / sample.shape[0]
    if by_columns := packing.size_by_columns(some_columns):  # or the sample met only zeros
        # The size of a sparse matrix is the number of its stored entries.
        best = min(by_columns * stored / some_columns.size, by_rows)
    return Profile(round(best), round(by_rows), round(busy))


def text_shipping_bytes(path: Path) -> int:
    """The size of a file of text once compressed, from a few stretches of it."""
    size = path.stat().st_size
    with path.open("rb") as file:
        if not size or file.read(2) == b"\x1f\x8b":
            return size
        stretches = []
        for start in range(0, size, max(-(-size // _STRETCHES), _STRETCH_BYTES)):
            file.seek(start)
            stretches.append(file.read(_STRETCH_BYTES))
    sample = b"".join(stretches)
    return round(len(zstandard.compress(sample, 3)) * size / len(sample))


def _of_genotypes(calls: Calls) -> Profile:
    """Scaling gives every variant about the same energy."""
    packed = calls.packed.array
    sample = packed[:: -(-packed.size // _SAMPLE_ENTRIES)]
    size = len(zstandard.compress(sample.tobytes(), 3)) * len(packed) / len(sample)
    counts = calls.counts[:: -(-4 * calls.shape[1] // _SAMPLE_ENTRIES)]
    by_columns = packing.size_of_codes(counts) * calls.shape[1] / len(counts)
    return Profile(round(min(size, by_columns)), round(size), calls.shape[1])


def _stacked(parts: Sequence[Block]) -> Block:
    return sp.vstack(parts, "csr") if sp.issparse(parts[0]) else np.concatenate(parts)


def _copy(block: Block) -> Block:
    """A view would keep the whole block alive. Gaps count as zeros."""
    block = block.copy()
    np.nan_to_num(block.data if sp.issparse(block) else block, copy=False)
    return block
