"""Entropy coding of small integers, well under a bit each where most are zero."""

from collections.abc import Iterator
from typing import Any

import constriction
import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.codec import distributions
from thinwire_common.codec.distributions import REACH
from thinwire_common.codec.planes import decode_planes, encode_planes
from thinwire_common.errors import CorruptError
from thinwire_common.v1.matrix_pb2 import Modelled

LARGEST = 1 << 22
_CLASSES = 32
_MOST_RAW_BITS = 22
_MOST_LAGS = 2
_LONGEST_LAG = 256
_SAMPLE_COLUMNS = 2048


def encode_modelled(values: Array) -> Modelled:
    """`values` is 2-D, with magnitudes below LARGEST."""
    values = values.astype(np.int32, copy=False)
    lags = _helpful_lags(values)
    for lag in lags:
        values = _difference(values, lag)
    used = np.flatnonzero(values.any(axis=0))
    sizes = np.abs(np.take(values, used, axis=1), dtype=np.float32)
    row_means = sizes.sum(axis=1) / values.shape[1]
    row_classes = _classes(row_means)
    column_classes = _column_classes(sizes, row_means, used, values.shape[1])
    message = Modelled(lags=lags, row_classes=row_classes.tobytes())
    runs: list[tuple[Array, Any]] = []
    if column_classes is not None:
        counts = np.bincount(column_classes, minlength=2)
        message.column_class_counts.extend(counts.tolist())
        runs.append((column_classes.astype(np.int32), distributions.categorical(counts)))
    choices, outliers = bytearray(), [np.zeros(0, np.int32)]
    rows, columns = _Order(row_classes), _Order(column_classes, values.shape[1])
    arranged = columns.arrange(values)[rows.kept]
    for row_span, column_span in _blocks(rows, columns):
        block = arranged[row_span, column_span].ravel()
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
    message.distributions = bytes(choices)
    message.words = coder.get_compressed().astype("<u4").tobytes()
    if len(large := np.concatenate(outliers)):
        message.outliers.CopyFrom(encode_planes(large))
    return message


def decode_modelled(message: Modelled, shape: tuple[int, int]) -> Array:
    _check(message, shape)
    coder = constriction.stream.stack.AnsCoder(np.frombuffer(message.words, "<u4").astype("u4"))
    column_classes = None
    if message.column_class_counts:
        model = distributions.categorical(np.array(message.column_class_counts))
        column_classes = coder.decode(model, shape[1]).astype(np.uint8)
    rows = _Order(np.frombuffer(message.row_classes, np.uint8))
    columns = _Order(column_classes, shape[1])
    blocks = list(_blocks(rows, columns))
    if len(message.distributions) != 2 * len(blocks):
        raise CorruptError("a coded matrix names the wrong number of distributions")
    arranged = np.zeros((len(rows.kept), len(columns.kept)), np.int32)
    parts = []
    numbers, shifts = message.distributions[::2], message.distributions[1::2]
    for spans, number, shift in zip(blocks, numbers, shifts, strict=True):
        target = arranged[spans]
        high = coder.decode(distributions.model(number), target.size) - REACH
        low = coder.decode(distributions.raw_bits(shift), target.size) if shift else None
        parts.append((target, high, np.flatnonzero(np.abs(high) == REACH), low, shift))
    if not coder.is_empty():
        raise CorruptError("a coded matrix has words left over")
    outliers = decode_planes(message.outliers, sum(len(part[2]) for part in parts))
    for target, high, escapes, low, shift in parts:
        high[escapes], outliers = outliers[: len(escapes)], outliers[len(escapes) :]
        block = (high << shift) + low - (1 << shift >> 1) if shift else high
        target[:] = block.reshape(target.shape)
    values = np.zeros((shape[0], arranged.shape[1]), np.int32)
    values[rows.kept] = arranged
    values = columns.restore(values)
    for lag in reversed(message.lags):
        values = _accumulate(values, lag)
    return values


class _Order:
    """Rows or columns sorted by class, without class 0. No classes means one class."""

    def __init__(self, classes: Array | None, count: int = 0) -> None:
        self._in_place = classes is None
        classes = np.ones(count, np.uint8) if classes is None else classes
        counts = np.bincount(classes, minlength=1)
        self._count = len(classes)
        self.kept = np.argsort(classes, kind="stable")[counts[0] :]
        ends = np.cumsum(counts[1:]).tolist()
        self.spans = [slice(a, b) for a, b in zip([0, *ends], ends, strict=False) if b > a]

    def arrange(self, values: Array) -> Array:
        return values if self._in_place else np.take(values, self.kept, axis=1)

    def restore(self, arranged: Array) -> Array:
        if self._in_place:
            return arranged
        sources = np.full(self._count, len(self.kept))
        sources[self.kept] = np.arange(len(self.kept))
        zeros = np.zeros((len(arranged), 1), arranged.dtype)
        return np.take(np.concatenate([arranged, zeros], axis=1), sources, axis=1)


def _blocks(rows: _Order, columns: _Order) -> Iterator[tuple[slice, slice]]:
    return ((row, column) for row in rows.spans for column in columns.spans)


def _classes(mean_sizes: Array) -> Array:
    """One class an octave, from 1 up; 0 for all zeros."""
    octaves = np.frexp(mean_sizes)[1]
    present = mean_sizes > 0
    lowest = octaves[present].min() if present.any() else 0
    return np.where(present, np.minimum(octaves - lowest + 1, _CLASSES - 1), 0).astype(np.uint8)


def _column_classes(sizes: Array, row_means: Array, used: Array, width: int) -> Array | None:
    """None where naming each column's class would cost more than it saves.

    `sizes` holds the magnitudes in the `used` columns; the others are all zeros.
    """
    if len(sizes) < 2:
        return None
    weights = 1 / np.maximum(row_means, max(float(np.median(row_means)), 1e-9))
    relative = np.zeros(width)
    relative[used] = weights @ sizes
    classes = _classes(relative)
    counts = np.bincount(classes)
    members = counts[counts > 0]
    naming = -float(members @ np.log2(members / width)) + 64 * len(members)
    class_means = (
        np.bincount(classes, relative)[counts > 0]
        / members
        / relative.mean(dtype=float).clip(1e-30)
    )
    with_classes = float(np.sum(_bits(np.outer(row_means, class_means)) * members))
    without = float(np.sum(_bits(row_means))) * len(classes)
    return classes if with_classes + naming < without else None


def _bits(mean_size: Array) -> Array:
    """Roughly the entropy of an integer whose magnitude is geometric with this mean."""
    m = np.asarray(mean_size, np.float64) + 1e-12
    return np.asarray((1 + m) * np.log2(1 + m) - m * np.log2(m) + m / (1 + m))


def _raw_bit_count(block: Array) -> int:
    """Low bits of large numbers are noise, which no model compresses."""
    sample = np.abs(block[:: max(1, len(block) // 128)])
    sample.sort()
    typical = int(sample[len(sample) * 3 // 4])
    return min(max(typical.bit_length() - 3, 0), _MOST_RAW_BITS)


def _helpful_lags(values: Array) -> list[int]:
    """Neighbouring columns are alike in signals, and so are those a line apart in images."""
    sample = values[:16, :_SAMPLE_COLUMNS]
    lags: list[int] = []
    for _ in range(_MOST_LAGS):
        lag = _likest_lag(sample) if lags else 1
        differenced = _difference(sample, lag)
        before, after = (_bits(np.abs(rows).mean(axis=1)).sum() for rows in (sample, differenced))
        if after > 0.95 * before:
            break
        lags.append(lag)
        sample = differenced
    return lags


def _likest_lag(sample: Array) -> int:
    damped = np.sign(sample) * np.sqrt(np.abs(sample))
    power = np.sum(np.abs(np.fft.rfft(damped, 2 * sample.shape[1])) ** 2, axis=0)
    return 1 + int(np.argmax(np.fft.irfft(power)[1 : min(sample.shape[1], _LONGEST_LAG) + 1]))


def _difference(values: Array, lag: int) -> Array:
    result = values.copy()
    result[:, lag:] -= values[:, :-lag]
    return result


def _accumulate(values: Array, lag: int) -> Array:
    rows, columns = values.shape
    padded = np.pad(values, ((0, 0), (0, -columns % lag))).reshape(rows, -1, lag)
    return np.cumsum(padded, axis=1).reshape(rows, -1)[:, :columns]


def _check(message: Modelled, shape: tuple[int, int]) -> None:
    counts = message.column_class_counts
    sound = (
        len(message.lags) <= _MOST_LAGS
        and all(0 < lag <= min(_LONGEST_LAG, shape[1]) for lag in message.lags)
        and len(message.row_classes) == shape[0]
        and max(message.row_classes, default=0) < _CLASSES
        and (not counts or (2 <= len(counts) <= _CLASSES and sum(counts) == shape[1]))
        and max(message.distributions[::2], default=0) < len(distributions.frequencies())
        and max(message.distributions[1::2], default=0) <= _MOST_RAW_BITS
        and len(message.words) % 4 == 0
        and message.words[-4:] != bytes(4)
        and message.outliers.width <= 4
    )
    if not sound:
        raise CorruptError("a coded matrix has an impossible header")
