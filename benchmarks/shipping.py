"""Each run's estimate of shipping its shards, beside packings that are really carried out."""

import argparse
import lzma

import numpy as np
import scipy.sparse as sp

from benchmarks import workloads
from benchmarks.publish import publish, table
from benchmarks.slow_links.shipping import packed_bytes
from thinwire.text import size
from thinwire_common.arrays import Array, Block
from thinwire_data.shard import Shard
from thinwire_data.table import Table

# The higher presets take many times as long, and save little on lists of small numbers.
_XZ_PRESET = 1


def dictionary_bytes(shard: Block) -> int:
    """Each column as its distinct values, and for each entry the rank of its value among them."""
    lists = _to_dictionaries(shard)
    if (_from_dictionaries(lists, shard) != shard).sum():
        raise AssertionError("the packing lost something")
    return sum(map(_smallest, lists))


def _to_dictionaries(shard: Block) -> list[Array]:
    """The dictionaries' lengths, their values' gaps, the ranks and, if sparse, the pattern."""
    if sp.issparse(shard):
        by_columns = sp.csc_array(shard)
        columns = np.split(by_columns.data, by_columns.indptr[1:-1])
        rows = np.split(by_columns.indices, by_columns.indptr[1:-1])
        steps = np.concatenate([np.diff(own, prepend=0) for own in rows])
        pattern = [np.diff(by_columns.indptr), steps]
    else:
        columns, pattern = list(shard.T), []
    found = (np.unique(own.view(f"i{own.itemsize}"), return_inverse=True) for own in columns)
    words, ranks = zip(*found, strict=True)
    gaps = np.diff(np.concatenate(words).astype(np.int64), prepend=0)
    return [np.array([*map(len, words)]), gaps, np.concatenate(ranks), *pattern]


def _from_dictionaries(lists: list[Array], like: Block) -> Block:
    lengths, gaps, ranks, *pattern = lists
    heights = pattern[0] if pattern else np.full(len(lengths), like.shape[0])
    words = np.cumsum(gaps)[np.repeat(np.cumsum(lengths) - lengths, heights) + ranks]
    values = words.astype(f"i{like.dtype.itemsize}").view(like.dtype)
    if not pattern:
        return values.reshape(like.shape[::-1]).T
    starts = np.append(0, np.cumsum(heights))
    rows = np.concatenate([*map(np.cumsum, np.split(pattern[1], starts[1:-1]))])
    return sp.csc_array((values, rows, starts), like.shape)


def _smallest(numbers: Array) -> int:
    """With xz on planes of bytes, or as the rival over slow links packs a row of numbers."""
    narrow = numbers.astype(np.min_scalar_type(numbers.max())) if numbers.min() >= 0 else numbers
    planes = narrow.view(np.uint8).reshape(len(narrow), -1).T
    return min(len(lzma.compress(planes.tobytes(), preset=_XZ_PRESET)), packed_bytes(narrow[None]))


def compare(name: str, shards: list[Block]) -> tuple[str, ...]:
    estimate = sum(Shard(Table(shard, name)).profile.packed_bytes for shard in shards)
    sizes = [sum(map(packing, shards)) for packing in (packed_bytes, dictionary_bytes)]
    return name, size(estimate), *map(size, sizes), f"{estimate / min(sizes):.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    workloads.add_data_argument(parser)
    data = parser.parse_args().data
    rows = [compare(name, workloads.load(name, data).shards) for name in workloads.NAMES]
    headers = "workload", "estimate", "as stored", "by dictionaries", "estimate / the smaller"
    publish("bytes.md", "shipping", table(headers, rows))


if __name__ == "__main__":
    main()
