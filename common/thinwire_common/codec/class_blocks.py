"""Codes a matrix block by block, each pair of a row class and a column class in its own way."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import constriction
import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.codec import distributions
from thinwire_common.codec.distributions import REACH
from thinwire_common.codec.planes import decode_planes, encode_planes
from thinwire_common.errors import CorruptError
from thinwire_common.native import entropy, library
from thinwire_common.v1.matrix_pb2 import Modelled

MOST_RAW_BITS = 22
_FAULTS = {
    entropy.WRONG_CHOICES: "a coded matrix names the wrong number of distributions",
    entropy.WORDS_LEFT: "a coded matrix has words left over",
}


def encode_blocks(values: Array, row_classes: Array, column_classes: Array | None) -> Modelled:
    counts = None if column_classes is None else np.bincount(column_classes, minlength=2)
    encode = _kernel().encode if library.is_loaded() else _encode
    choices, words, outliers = encode(values, row_classes, column_classes, counts)
    return Modelled(
        row_classes=row_classes.tobytes(),
        column_class_counts=None if counts is None else counts.tolist(),
        distributions=choices,
        words=words,
        outliers=encode_planes(outliers) if len(outliers) else None,
    )


def decode_blocks(message: Modelled, width: int) -> Array:
    """The message's header must have been checked."""
    words = np.frombuffer(message.words, "<u4").astype(np.uint32)
    row_classes = np.frombuffer(message.row_classes, np.uint8)
    counts = np.array(message.column_class_counts) if message.column_class_counts else None
    decode = _kernel().decode if library.is_loaded() else _decode
    count, values, escapes = decode(words, message.distributions, row_classes, counts, width)
    if count < 0:
        raise CorruptError(_FAULTS[count])
    if count or message.HasField("outliers"):
        outliers = decode_planes(message.outliers, count).astype(np.int32)
        values.reshape(-1)[escapes[:, 0]] += outliers << escapes[:, 1]
    return values


@functools.cache
def _kernel() -> entropy.Coder:
    return entropy.Coder(distributions.frequencies(), distributions.code_lengths())


def _encode(
    values: Array, row_classes: Array, column_classes: Array | None, counts: Array | None
) -> tuple[bytes, bytes, Array]:
    runs: list[tuple[Array, Any]] = []
    if column_classes is not None and counts is not None:
        runs.append((column_classes.astype(np.int32), distributions.categorical(counts)))
    choices, outliers = bytearray(), [np.zeros(0, np.int32)]
    for places in _blocks(row_classes, column_classes, values.shape[1]):
        block = values.take(places)
        shift = _raw_bit_count(block)
        high = (block + (1 << shift >> 1)) >> shift if shift else block
        symbols = np.minimum(np.maximum(high, -REACH), REACH) + REACH
        number = distributions.best_fit(symbols)
        choices += bytes([number, shift])
        runs.append((symbols, distributions.model(number)))
        outliers.append(high[np.abs(high) >= REACH])
        if shift:
            low = (block + (1 << shift >> 1)) & ((1 << shift) - 1)
            runs.append((low, distributions.raw_bits(shift)))
    coder = constriction.stream.stack.AnsCoder()
    for symbols, model in reversed(runs):
        coder.encode_reverse(symbols, model)
    return bytes(choices), coder.get_compressed().astype("<u4").tobytes(), np.concatenate(outliers)


def _decode(
    words: Array, choices: bytes, row_classes: Array, counts: Array | None, width: int
) -> tuple[int, Array, Array]:
    """A count of escapes or a fault; the values; and each escape's place and shift."""
    coder, column_classes = constriction.stream.stack.AnsCoder(words), None
    if counts is not None:
        column_classes = coder.decode(distributions.categorical(counts), width).astype(np.uint8)
    values, escapes = np.zeros((len(row_classes), width), np.int32), [np.zeros((0, 2), np.int32)]
    blocks = list(_blocks(row_classes, column_classes, width))
    if len(choices) != 2 * len(blocks):
        return entropy.WRONG_CHOICES, values, escapes[0]
    for places, number, shift in zip(blocks, choices[::2], choices[1::2], strict=True):
        high = coder.decode(distributions.model(number), len(places)) - REACH
        if len(escaped := np.flatnonzero(np.abs(high) == REACH)):
            escapes.append(np.column_stack([places[escaped], np.full(len(escaped), shift)]))
            high[escaped] = 0
        if shift:
            low = coder.decode(distributions.raw_bits(shift), len(places))
            high = (high << shift) + low - (1 << shift >> 1)
        values.reshape(-1)[places] = high
    listed = np.concatenate(escapes, dtype=np.int32)
    return len(listed) if coder.is_empty() else entropy.WORDS_LEFT, values, listed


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
