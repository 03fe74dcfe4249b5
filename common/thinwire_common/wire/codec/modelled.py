"""Entropy coding of small integers, well under a bit each where most are zero."""

import functools
import statistics

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import CorruptError
from thinwire_common.native import entropy, library
from thinwire_common.v1.matrix_pb2 import Modelled
from thinwire_common.wire.codec import class_blocks, distributions
from thinwire_common.wire.codec.planes import decode_planes, encode_planes

LARGEST = 1 << 22
_CLASSES = 32
_MOST_LAGS = 2
_LONGEST_LAG = 256
_SAMPLE_COLUMNS = 2048
_MOST_DAMPED = 1000
_FAULTS = {
    entropy.WRONG_CHOICES: "a coded matrix names the wrong number of distributions",
    entropy.WORDS_LEFT: "a coded matrix has words left over",
}


def encode_modelled(values: Array) -> Modelled:
    """`values` is 2-D, with magnitudes below LARGEST."""
    coded = _native_coder().encode(values) if library.is_loaded() else _encode(values)
    return Modelled(
        lags=coded.lags,
        row_classes=coded.row_classes,
        column_class_counts=coded.class_sizes,
        distributions=coded.choices,
        words=coded.words,
        outliers=encode_planes(coded.outliers) if len(coded.outliers) else None,
    )


def decode_modelled(message: Modelled, shape: tuple[int, int]) -> Array:
    _check_header(message, shape)
    decode = _native_coder().decode if library.is_loaded() else class_blocks.decode
    sizes = np.array(message.column_class_counts[:], np.int64)
    count, values, escapes = decode(
        message.words, message.distributions, message.row_classes, sizes, shape[1]
    )
    if count < 0:
        raise CorruptError(_FAULTS[count])
    if count or message.HasField("outliers"):
        outliers = decode_planes(message.outliers, count).astype(np.int32)
        values.reshape(-1)[escapes[:, 0]] += outliers << escapes[:, 1]
    for lag in reversed(message.lags):
        values = (entropy.accumulate if library.is_loaded() else _accumulate)(values, lag)
    return values


def _check_header(message: Modelled, shape: tuple[int, int]) -> None:
    choices, row_classes, words = message.distributions, message.row_classes, message.words
    lags, class_sizes = message.lags[:], message.column_class_counts[:]
    sound = (
        len(lags) <= _MOST_LAGS
        and all(0 < lag <= min(_LONGEST_LAG, shape[1]) for lag in lags)
        and len(row_classes) == shape[0]
        and max(row_classes, default=0) < _CLASSES
        and (
            not class_sizes or (2 <= len(class_sizes) <= _CLASSES and sum(class_sizes) == shape[1])
        )
        and max(choices[::2], default=0) < len(distributions.frequencies())
        and max(choices[1::2], default=0) <= class_blocks.MOST_RAW_BITS
        and len(words) % 4 == 0
        and words[-4:] != bytes(4)
        and message.outliers.width <= 4
    )
    if not sound:
        raise CorruptError("a coded matrix has an impossible header")


@functools.cache
def _native_coder() -> entropy.Coder:
    return entropy.Coder(distributions.frequencies(), distributions.code_lengths())


def _encode(values: Array) -> entropy.Coded:
    values = np.ascontiguousarray(values, np.int32)
    lags = _helpful_lags(values)
    for lag in lags:
        values = _difference(values, lag)
    row_means = _row_means(values)
    down, across = _classes(row_means), _column_classes(values, row_means)
    sizes = np.arange(0) if across is None else np.bincount(across, minlength=2)
    coded = class_blocks.encode(values, down, across, sizes)
    return entropy.Coded(lags, down.tobytes(), sizes.tolist(), *coded)


def _row_means(values: Array) -> Array:
    """Of the magnitudes."""
    return np.asarray(np.abs(values).sum(axis=1) / values.shape[1])


def _classes(mean_sizes: Array) -> Array:
    """One class an octave, from 1 up; 0 for all zeros."""
    octaves, present = np.frexp(mean_sizes)[1], mean_sizes > 0
    octaves -= np.where(present, octaves, 2000).min() - 1
    return np.asarray(np.minimum(octaves, _CLASSES - 1) * present, np.uint8)


def _column_classes(values: Array, row_means: Array) -> Array | None:
    """None where naming each column's class would cost more than it saves."""
    height, width = values.shape
    if height < 2:
        return None
    middle = max(statistics.median(row_means.tolist()), 1e-9)
    relative = 1 / np.maximum(row_means, middle) @ np.abs(values)
    classes = _classes(relative)
    counts, sums = np.bincount(classes), np.bincount(classes, relative)
    members, sums = counts[counts > 0], sums[counts > 0]
    naming = -float(members @ np.log2(members / width)) + 64 * len(members)
    class_means = np.append(sums / members * (width / max(sums.sum(), 1e-30)), 1)
    bits = _bits(row_means[:, None] * class_means).sum(axis=0)
    return classes if bits[:-1] @ members + naming < bits[-1] * width else None


def _bits(mean_size: Array) -> Array:
    """Roughly the entropy of an integer whose magnitude is geometric with this mean."""
    m = np.asarray(mean_size, np.float64) + 1e-12
    return np.asarray((1 + m) * np.log2(1 + m) - m * np.log2(m) + m / (1 + m))


def _helpful_lags(values: Array) -> list[int]:
    """Neighbouring columns are alike in signals, and so are those a line apart in images."""
    sample = np.ascontiguousarray(values[:16, :_SAMPLE_COLUMNS])
    lags: list[int] = []
    for _ in range(_MOST_LAGS):
        lag = _likest_lag(sample) if lags else 1
        differenced = _difference(sample, lag)
        before, after = _bits(np.array([_row_means(sample), _row_means(differenced)])).sum(axis=1)
        if after > 0.95 * before:
            break
        lags.append(lag)
        sample = differenced
    return lags


def _likest_lag(sample: Array) -> int:
    """In whole numbers, so that a tie does not hang on the order of a sum."""
    damped = np.sign(sample) * np.minimum(np.floor(np.sqrt(np.abs(sample))), _MOST_DAMPED)
    power = np.sum(np.abs(np.fft.rfft(damped, 2 * sample.shape[1])) ** 2, axis=0)
    likeness = np.rint(np.fft.irfft(power))
    return 1 + int(np.argmax(likeness[1 : min(sample.shape[1], _LONGEST_LAG) + 1]))


def _difference(values: Array, lag: int) -> Array:
    result = values.copy()
    result[:, lag:] -= values[:, :-lag]
    return result


def _accumulate(values: Array, lag: int) -> Array:
    rows, columns = values.shape
    if columns % lag:
        values = np.pad(values, ((0, 0), (0, -columns % lag)))
    sums = np.cumsum(values.reshape(rows, -1, lag), axis=1, dtype=np.int32)
    return sums.reshape(rows, -1)[:, :columns]
