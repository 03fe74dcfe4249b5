"""The size of a sum that nobody can forecast: a few random combinations of its entries, in fixed
point that spans every double. They are linear, and so tell nothing that the sum itself does not."""

import math
import secrets
from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import CorruptError
from thinwire_common.numerics import hashing
from thinwire_common.wire.masks.keys import Masks

_PROBES = 4
_PROBE_SEED = hashing.derive(0, "masked norm")
# So few probes are rough. With this margin, one norm in eleven comes out too low.
_MARGIN = 2
_FRACTION_BITS = 1074
# Above the largest double are 126 bits: room for any number of sites, and the rest must be zero.
_BYTES = 278
_LARGEST = 1 << (_FRACTION_BITS + 1024 + 32)
_MODULUS = 1 << (8 * _BYTES)
# Below so many leading bits a probe is filled with secret noise. With zeros there, a far smaller
# site's term could be read from the sum's low bits.
_KEPT_BITS = 44


def cover(values: Array, masks: Masks, spoil: Callable[[], Masks]) -> bytes:
    probes = values.ravel().astype(np.float64) @ _weights(values.size)
    if not np.isfinite(probes).all():
        probes, masks = np.zeros_like(probes), spoil()
    words = [int(Fraction(probe) * (1 << _FRACTION_BITS)) for probe in probes.tolist()]
    words = [word + secrets.randbelow((abs(word) >> _KEPT_BITS) + 1) for word in words]
    for stream, adds in masks(_BYTES * len(words)):
        pairs = zip(words, _numbers(stream), strict=True)
        words = [word + mask if adds else word - mask for word, mask in pairs]
    return b"".join((word % _MODULUS).to_bytes(_BYTES, "little") for word in words)


def total(terms: Sequence[bytes]) -> float | None:
    """Seldom below the sum's Frobenius norm. None if the masks did not cancel."""
    if {len(term) for term in terms} not in ({_BYTES}, {_BYTES * _PROBES}):
        raise CorruptError("a masked norm has the wrong length")
    words = [sum(own) % _MODULUS for own in zip(*map(_numbers, terms), strict=True)]
    sizes = [min(word, _MODULUS - word) for word in words]
    if max(sizes) >= _LARGEST:
        return None
    norm = _MARGIN * math.isqrt(sum(size * size for size in sizes) // len(sizes))
    shift = max(norm.bit_length() - 5, 0)  # five bits, which the noise hardly ever reaches
    return math.ldexp(-(-norm >> shift), min(shift - _FRACTION_BITS, 1018))


def _weights(count: int) -> Array:
    """Of variance 1. A single number is its own probe."""
    if count == 1:
        return np.ones((1, 1))
    return (hashing.uniform(_PROBE_SEED, np.arange(count), _PROBES) - 0.5) * math.sqrt(12)


def _numbers(data: bytes) -> list[int]:
    starts = range(0, len(data), _BYTES)
    return [int.from_bytes(data[start : start + _BYTES], "little") for start in starts]
