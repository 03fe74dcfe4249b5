"""Lewis-weight coresets, kept up over a stream by merge and reduce (Jiang et al., 2021)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array, Block, dense
from thinwire_common.errors import InputError
from thinwire_common.methods.subsets import sampling
from thinwire_common.numerics import hashing

_CORESETS_A_BATCH = 6


@dataclass(frozen=True)
class Coreset:
    """Vectors of the data, unchanged. Each stands for `weights` of them in a sum of p-th powers."""

    indices: Array
    weights: Array
    vectors: Array


def default_size(k: int) -> int:
    """The authors' 2k, and enough more to keep a small k from being left to chance."""
    return 2 * k + 32


def union(parts: Sequence[Coreset]) -> Coreset:
    return Coreset(
        np.concatenate([part.indices for part in parts]),
        np.concatenate([part.weights for part in parts]),
        np.concatenate([part.vectors for part in parts]),
    )


class Reducer:
    """Shrinks weighted vectors to `size`, drawing by the Lewis weights of their stable sketches.

    The sketch has size / 2 coordinates, so a vector of Lewis weight 1/2 or more always stays.
    """

    def __init__(self, length: int, size: int, p: float, seed: int) -> None:
        if not 1 <= p <= 2 or size < 1:
            raise InputError("a coreset needs p from 1 to 2, and room for a vector")
        limits.check_shape(size, length)
        self.length, self.size, self.p, self.seed = length, size, p, seed
        self._sketch = None
        if length > (width := max(size // 2, 1)):
            self._sketch = sampling.stable_sketch(p, length, width, hashing.derive(seed, "sketch"))

    def of_block(self, block: Block, first: int) -> Coreset:
        """The coreset of the vectors numbered from `first`."""
        count = block.shape[0]
        return self._reduce(first + np.arange(count), np.ones(count), block)

    def merge(self, parts: Sequence[Coreset]) -> Coreset:
        whole = union(parts)
        return self._reduce(whole.indices, whole.weights, whole.vectors)

    def _reduce(self, indices: Array, weights: Array, vectors: Block) -> Coreset:
        if len(indices) > self.size:
            sketched = _dense_copy(vectors) if self._sketch is None else vectors @ self._sketch
            lewis = sampling.lewis_weights(sketched * weights[:, None] ** (1 / self.p), self.p)
            seed = hashing.derive(self.seed, hashing.digest(indices.astype("<i8").tobytes()))
            kept, chances = sampling.draw(lewis, self.size, seed)
            indices, weights, vectors = indices[kept], weights[kept] / chances, vectors[kept]
        return Coreset(indices, weights, _dense_copy(vectors))


class Tree:
    """Merges coresets as a binary counter carries: n of them leave at most log2(n) + 1 held."""

    def __init__(self, reducer: Reducer) -> None:
        self._reducer = reducer
        self._added = 0
        self.held: list[Coreset] = []

    def add(self, coreset: Coreset) -> None:
        carries = self._added
        while carries % 2:
            coreset = self._reducer.merge([self.held.pop(), coreset])
            carries //= 2
        self.held.append(coreset)
        self._added += 1


class Stream:
    """One pass over vectors. How they are cut into blocks makes no difference."""

    def __init__(self, reducer: Reducer) -> None:
        self.reducer = reducer
        self.count = 0
        self.batch_size = _CORESETS_A_BATCH * reducer.size
        limits.check_shape(self.batch_size, reducer.length)
        self._tree = Tree(reducer)
        self._batch = np.empty((self.batch_size, reducer.length))

    def add(self, block: Block) -> None:
        start = 0
        while start < block.shape[0]:
            filled = self.count % self.batch_size
            taken = min(self.batch_size - filled, block.shape[0] - start)
            piece = block[start : start + taken]
            self._batch[filled : filled + taken] = dense(piece)
            start, self.count = start + taken, self.count + taken
            if filled + taken == self.batch_size:
                self._tree.add(self.reducer.of_block(self._batch, self.count - self.batch_size))

    def indices(self) -> Array:
        """Of the vectors that may still be chosen."""
        waiting = np.arange(self.count - self.count % self.batch_size, self.count)
        return np.concatenate([*(part.indices for part in self._tree.held), waiting])

    def coreset(self) -> Coreset:
        """Of one size however long the stream, so that choosing from it takes the same memory."""
        waiting = self.count % self.batch_size
        last = self.reducer.of_block(self._batch[:waiting], self.count - waiting)
        return self.reducer.merge([*self._tree.held, last])


def _dense_copy(block: Block) -> Array:
    return np.array(dense(block), np.float64)
