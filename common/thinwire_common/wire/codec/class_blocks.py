"""Codes a matrix block by block, each pair of a row class and a column class in its own way."""

import itertools
from collections.abc import Iterator

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.native import entropy
from thinwire_common.wire.codec import ans, distributions
from thinwire_common.wire.codec.distributions import REACH

MOST_RAW_BITS = 22


def encode(
    values: Array, row_classes: Array, column_classes: Array | None, class_sizes: Array
) -> tuple[bytes, bytes, Array]:
    """The choices, the words and the outliers."""
    stack, choices, outliers = ans.Stack(), b"", [np.zeros(0, np.int32)]
    for places in reversed(list(_blocks(row_classes, column_classes, values.shape[1]))):
        block = values.take(places)
        shift = _raw_bit_count(block)
        moved = block + (1 << shift >> 1)
        high = moved >> shift
        symbols = np.minimum(np.maximum(high, -REACH), REACH) + REACH
        number = distributions.best_fit(symbols)
        choices = bytes([number, shift]) + choices
        outliers.append(high[np.abs(high) >= REACH])
        if shift:
            stack.put_bits(moved & ((1 << shift) - 1), shift)
        stack.put(symbols, distributions.model(number))
    if column_classes is not None:
        stack.put(column_classes, ans.Distribution.of(class_sizes))
    return choices, stack.to_bytes(), np.concatenate(outliers[::-1])


def decode(
    words: bytes, choices: bytes, row_classes: bytes, class_sizes: Array, width: int
) -> tuple[int, Array, Array]:
    """A count of escapes or a fault; the values; and each escape's place and shift."""
    stack = ans.Stack(words)
    across = None
    if len(class_sizes):
        across = stack.take(width, ans.Distribution.of(class_sizes)).astype(np.uint8)
    values, escapes = np.zeros((len(row_classes), width), np.int32), [np.zeros((0, 2), np.int32)]
    blocks = list(_blocks(np.frombuffer(row_classes, np.uint8), across, width))
    if len(choices) != 2 * len(blocks):
        return entropy.WRONG_CHOICES, values, escapes[0]
    for places, number, shift in zip(blocks, choices[::2], choices[1::2], strict=True):
        high = stack.take(len(places), distributions.model(number)) - REACH
        if len(escaped := np.flatnonzero(np.abs(high) == REACH)):
            escapes.append(np.column_stack([places[escaped], np.full(len(escaped), shift)]))
            high[escaped] = 0
        if shift:
            low = stack.take_bits(len(places), shift)
            high = (high << shift) + low - (1 << shift >> 1)
        values.reshape(-1)[places] = high
    listed = np.concatenate(escapes, dtype=np.int32)
    return len(listed) if stack.is_empty() else entropy.WORDS_LEFT, values, listed


def _blocks(row_classes: Array, column_classes: Array | None, width: int) -> Iterator[Array]:
    """Each block's places in the flattened matrix. No classes means one class."""
    across = [np.arange(width)] if column_classes is None else _members(column_classes)
    for rows in _members(row_classes):
        yield from ((rows[:, None] * width + columns).ravel() for columns in across)


def _members(classes: Array) -> list[Array]:
    """Those of each class that has any. Class 0 is all zeros, and is left out."""
    ends = np.cumsum(np.bincount(classes, minlength=1)).tolist()
    order = np.argsort(classes, kind="stable")
    return [order[start:stop] for start, stop in itertools.pairwise(ends) if stop > start]


def _raw_bit_count(block: Array) -> int:
    """Low bits of large numbers are noise, which no model compresses."""
    sample = np.abs(block[:: max(1, len(block) // 128)])
    sample.sort()
    typical = int(sample[len(sample) * 3 // 4])
    return min(max(typical.bit_length() - 3, 0), MOST_RAW_BITS)
