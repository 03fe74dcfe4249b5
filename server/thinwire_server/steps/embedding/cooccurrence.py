"""Counts the pairs of words that stand near each other."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import scipy.sparse as sp

from thinwire_common.arrays import Array, Block
from thinwire_common.numerics import hashing
from thinwire_data.words import LINE_END, NumberedText

_UNKNOWN = -2
_PAIRS_A_BATCH = 1 << 22


def keep_probabilities(totals: Array, subsample: float) -> Array:
    """word2vec's rule for thinning out words whose fraction of the text is above `subsample`."""
    if not subsample:
        return np.ones(len(totals))
    ratio = subsample * totals.sum() / totals
    return np.asarray(np.minimum(1, np.sqrt(ratio) + ratio))


def thinned(
    text: NumberedText, vocabulary: list[str], keep: Array, seed: int, position: int
) -> Iterator[Array]:
    """The text as places in `vocabulary`, less other words and those that lose their draw.

    A draw depends on the word's position in the whole corpus, of which this text starts at
    `position`. So it does not matter between which lines the corpus was cut.
    """
    places = {word: place for place, word in enumerate(vocabulary)}
    renumber = np.array([*(places.get(word, _UNKNOWN) for word in text.words), LINE_END], np.int32)
    keep = np.append(keep, [0, 1])  # for _UNKNOWN and LINE_END
    for piece in text.pieces:
        is_word = piece != LINE_END
        draws = hashing.uniform(seed, position + np.cumsum(is_word))[:, 0]
        position += int(is_word.sum())
        numbers = renumber[piece]
        yield numbers[draws < keep[numbers]]


def count_pairs(
    pieces: Iterable[Array], size: int, window: int, checkpoint: Callable[[], None]
) -> Block:
    """Upper triangular T. Two words of a line, r <= window apart, add window + 1 - r to it.

    (T + T^T) / window is what word2vec's window of random width counts on average.
    """
    # Sums of like size are merged, so that a long text does not pass over the total many times.
    sums = [sp.csr_array((size, size), dtype=np.int64)]
    before = np.full(window, LINE_END, np.int32)
    stride = _PAIRS_A_BATCH // window
    for piece in pieces:
        for start in range(0, len(piece), stride):
            checkpoint()
            numbers = np.concatenate([before, piece[start : start + stride]])
            before = numbers[-window:]
            sums.append(_pairs(numbers, size, window))
            while len(sums) > 1 and 2 * sums[-1].nnz >= sums[-2].nnz:
                sums.append(sums.pop() + sums.pop())
    return sum(reversed(sums[:-1]), sums[-1])


def _pairs(numbers: Array, size: int, window: int) -> Block:
    """The pairs whose later word is past the first `window` places."""
    lines = np.cumsum(numbers == LINE_END)
    later = window + np.flatnonzero(numbers[window:] != LINE_END)
    keys = []
    for distance in range(1, window + 1):
        earlier = later - distance
        near = (lines[earlier] == lines[later]) & (numbers[earlier] != LINE_END)
        later = later[near]
        a, b = numbers[earlier[near]].astype(np.int64), numbers[later]
        keys.append((np.minimum(a, b) * size + np.maximum(a, b)) * window + (window - distance))
    # One sort of packed keys is several times quicker than SciPy's summing of repeats.
    cells, weights = np.divmod(np.sort(np.concatenate(keys)), window)
    firsts = np.flatnonzero(np.diff(cells, prepend=-1))
    rows, columns = np.divmod(cells[firsts], size)
    starts = np.searchsorted(rows, np.arange(size + 1)).astype(np.int32)
    totals = np.add.reduceat(weights + 1, firsts)
    return sp.csr_array((totals, columns.astype(np.int32), starts), shape=(size, size))
