"""Rows of whole numbers, each row modulo its own power of two: packing, and a wide checksum."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import CorruptError
from thinwire_common.numerics import hashing

MOST_BITS = 64
# The largest prime below 2^64. A wrap is a multiple of a power of two, and so never of this.
CHECKSUM_PRIME = 2**64 - 59

_EXACT_BITS = 53
_WEIGHT_BITS = 16  # a weight of 64 bits is taken in four such parts
_WEIGHT_SEED = hashing.derive(0, "masked checksum")


def word_type(bits: Array) -> np.dtype[Any]:
    widest = int(bits.max(initial=1))
    return np.dtype(next(f"<u{size}" for size in (1, 2, 4, 8) if 8 * size >= widest))


def wrapped(whole: Array, bits: Array) -> Array:
    """Floats that hold whole numbers of any size, modulo the range of their word."""
    if np.abs(whole).max(initial=0) < 2.0**62:
        return whole.astype(np.int64).astype(word_type(bits))
    high = np.floor(whole * 2.0**-32)
    low = (whole - high * 2.0**32).astype(np.int64)
    return ((np.fmod(high, 2.0**32).astype(np.int64) << 32) + low).astype(word_type(bits))


def centred(words: Array, bits: Array) -> Array:
    """The signed numbers nearest to zero that the words stand for."""
    spare = (MOST_BITS - bits.astype(np.int64))[:, None]
    return np.asarray((words.astype(np.int64) << spare) >> spare)


def pack(words: Array, bits: Array) -> bytes:
    """Nothing above a row's own bits leaves."""
    parts = []
    for width, rows in _by_width(bits):
        own = words[rows].ravel()
        parts += [(own >> shift).astype(np.uint8) for shift in range(0, width - 7, 8)]
        top = (own >> (width - width % 8)).astype(np.uint8) if width % 8 else own
        parts += [np.packbits(top & (1 << bit)) for bit in range(width % 8)]
    return b"".join(part.tobytes() for part in parts)


def unpack(data: bytes, bits: Array, columns: int) -> Array:
    if len(data) != packed_size(bits, columns):
        raise CorruptError("a masked matrix has the wrong length")
    words, rest = np.zeros((len(bits), columns), word_type(bits)), np.frombuffer(data, np.uint8)
    for width, rows in _by_width(bits):
        count = len(rows) * columns
        own: Array = np.zeros(count, words.dtype)
        top = np.zeros(count, np.uint8)
        for shift in range(0, width - 7, 8):
            own |= rest[:count].astype(own.dtype) << shift
            rest = rest[count:]
        for bit in range(width % 8):
            top |= np.unpackbits(rest, count=count) * np.uint8(1 << bit)
            rest = rest[-(-count // 8) :]
        if width % 8:
            own |= top.astype(own.dtype) << (width - width % 8)
        words[rows] = own.reshape(len(rows), columns)
    return words


def packed_size(bits: Array, columns: int) -> int:
    counts = ((width, len(rows) * columns) for width, rows in _by_width(bits))
    return sum(width // 8 * count + width % 8 * -(-count // 8) for width, count in counts)


def checksums(whole: Array) -> list[int]:
    """Of each row. It is linear, so the sites' checksums add up to that of their sum, and tell
    nothing else. The entries are taken a few bits at a time, which keeps products of floats exact.
    """
    weights = _weights(whole.shape[1])
    digit_bits = _EXACT_BITS - _WEIGHT_BITS - whole.shape[1].bit_length()
    base, totals, shift = 1 << digit_bits, [0] * len(whole), 0
    while True:
        is_last = max(int(whole.max(initial=0)), -int(whole.min(initial=0))) <= base
        whole, digits = (whole, whole) if is_last else np.divmod(whole, base)
        for row, parts in enumerate((digits.astype(np.float64, copy=False) @ weights).tolist()):
            for place, part in enumerate(parts):
                totals[row] += int(part) << (shift + place * _WEIGHT_BITS)
        if is_last:
            return [total % CHECKSUM_PRIME for total in totals]
        shift += digit_bits


@functools.lru_cache(4)
def _weights(length: int) -> Array:
    words = hashing.words(_WEIGHT_SEED, np.arange(length))
    return words.astype("<u8").view("<u2").astype(np.float64)


def _by_width(bits: Array) -> Iterator[tuple[int, Array]]:
    for width in sorted(set(bits.tolist())):
        yield width, np.flatnonzero(bits == width)
