"""Masked numbers in a fixed point so wide that nobody need know their size beforehand."""

import hashlib
import math
import secrets
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import CorruptError
from thinwire_common.wire.masks.keys import Masks

_DOUBLE_BITS = 53


@dataclass(frozen=True)
class FixedPoint:
    fraction_bits: int
    whole_bits: int
    size: int  # in bytes. Of the bits to spare, 16 are for many sites, and the rest must be zero.

    def words(self, values: Sequence[float], kept_bits: int, secret: bytes) -> list[int]:
        """Below `kept_bits` leading bits each is filled with noise. With zeros there, a far
        smaller site's term could be read from the sum's low bits."""
        stream = hashlib.shake_256(secret + np.array(values).tobytes())
        draws = self._numbers(stream.digest(self.size * len(values)))
        words = [int(Fraction(value) * (1 << self.fraction_bits)) for value in values]
        spans = [abs(word) >> kept_bits for word in words]
        return [w + x % (s + 1) - s // 2 for w, x, s in zip(words, draws, spans, strict=True)]

    def covered(self, words: list[int], masks: Masks) -> bytes:
        for stream, adds in masks(self.size * len(words)):
            pairs = zip(words, self._numbers(stream), strict=True)
            words = [word + mask if adds else word - mask for word, mask in pairs]
        return b"".join((word % self._modulus).to_bytes(self.size, "little") for word in words)

    def sums(self, terms: Sequence[bytes], count: int) -> list[int] | None:
        """None if the masks did not cancel."""
        if {len(term) for term in terms} != {self.size * count}:
            raise CorruptError("a masked matrix has the wrong length")
        half, columns = self._modulus // 2, zip(*map(self._numbers, terms), strict=True)
        words = [(sum(own) + half) % self._modulus - half for own in columns]
        return None if max(map(abs, words)) >> self.fraction_bits + self.whole_bits + 16 else words

    @property
    def _modulus(self) -> int:
        return 1 << 8 * self.size

    def _numbers(self, data: bytes) -> list[int]:
        starts = range(0, len(data), self.size)
        return [int.from_bytes(data[start : start + self.size], "little") for start in starts]


# All the digits of sizes from about 1e-30 to 1e30.
_ORDINARY = FixedPoint(100 + _DOUBLE_BITS, 100, 35)


def cover(values: Array, secret: bytes, masks: Masks, spoil: Callable[[], Masks]) -> bytes:
    """A term with an entry beyond the ordinary sizes is all noise, which shows in a last word of
    zero. A sum that merely lacked the term would show it, by its difference from another."""
    entries, bits = values.ravel().astype(np.float64), 8 * _ORDINARY.size
    if not np.isfinite(entries).all():
        entries, masks = np.zeros_like(entries), spoil()
    fits = np.all(np.abs(np.frexp(entries)[1]) <= _ORDINARY.whole_bits)
    words = [*_ORDINARY.words(entries.tolist(), _DOUBLE_BITS, secret), 0]
    return _ORDINARY.covered(words if fits else [secrets.randbits(bits) for _ in words], masks)


def total(terms: Sequence[bytes], shape: tuple[int, int]) -> Array | None:
    """None if an entry at some site was beyond them, or if the masks did not cancel."""
    words = _ORDINARY.sums(terms, math.prod(shape) + 1)
    if words is None or words.pop():
        return None
    return np.array([word / (1 << _ORDINARY.fraction_bits) for word in words]).reshape(shape)
