"""Two figures about a shard, from a sample of its rows, that let a run's cost be put in context."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import zstandard

from thinwire_common.arrays import Array, Block
from thinwire_common.wire import codec
from thinwire_data.genotypes.calls import Calls
from thinwire_data.table import BlockSource

_SAMPLE_ENTRIES = 1 << 18
_STRETCHES, _STRETCH_BYTES = 4, 1 << 18


@dataclass(frozen=True)
class Profile:
    shipping_bytes: int  # the whole shard, compressed
    busy_columns: int  # the perplexity of the columns' fractions of the energy


def profile(source: BlockSource, stored: int) -> Profile:
    if not stored:
        return Profile(0, 0)
    if isinstance(source, Calls):
        return _of_genotypes(source)
    stride = -(-stored // _SAMPLE_ENTRIES)
    parts = list(source.map_blocks(lambda block, start: _copy(block[-start % stride :: stride])))
    sample: Block = sp.vstack(parts, "csr") if sp.issparse(parts[0]) else np.concatenate(parts)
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
    size = sum(map(_compressed_size, arrays)) * source.shape[0] / sample.shape[0]
    return Profile(round(size), round(np.exp(-np.sum(fractions * np.log(fractions.clip(1e-300))))))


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
    return Profile(round(size), calls.shape[1])


def _copy(block: Block) -> Block:
    """A view would keep the whole block alive. Gaps count as zeros."""
    block = block.copy()
    np.nan_to_num(block.data if sp.issparse(block) else block, copy=False)
    return block


def _compressed_size(values: Array) -> int:
    """The smaller of plain zstd and, for whole numbers, thinwire's own coding."""
    size = len(zstandard.compress(values.tobytes(), 3))
    real = values.astype(np.float64)
    if np.all(real == np.rint(real)) and np.all(np.abs(real) <= 2**53):
        return min(size, codec.encode(real.astype(np.int64)).ByteSize())
    return size
