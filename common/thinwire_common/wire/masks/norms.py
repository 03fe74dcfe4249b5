"""A masked sum of norms whose size nobody knows, in fixed point that spans every double."""

import math
import secrets
from collections.abc import Iterable
from fractions import Fraction

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import CorruptError
from thinwire_common.wire.masks.keys import Masks

_FRACTION_BITS = 1074
# Above the largest double are 126 bits: room for any number of sites, and the rest must be zero.
_BYTES = 278
_LARGEST = 1 << (_FRACTION_BITS + 1024 + 32)
_MODULUS = 1 << (8 * _BYTES)
# Below so many leading bits a norm is filled with secret noise. With zeros there, a far smaller
# site's norm could be read from the sum's low bits.
_KEPT_BITS = 24


def cover(values: Array, masks: Masks) -> bytes:
    top = float(np.abs(values).max(initial=0))
    norm = Fraction(top) * Fraction(float(np.linalg.norm(values.astype(np.float64) / (top or 1))))
    word = math.ceil(norm * (1 << _FRACTION_BITS))
    word += secrets.randbelow((word >> _KEPT_BITS) + 1)
    for stream, adds in masks(_BYTES):
        word += int.from_bytes(stream, "little") * (1 if adds else -1)
    return (word % _MODULUS).to_bytes(_BYTES, "little")


def total(terms: Iterable[bytes]) -> float | None:
    """Rounded up to five bits, which drops the noise. None if the masks did not cancel."""
    word = 0
    for term in terms:
        if len(term) != _BYTES:
            raise CorruptError("a masked norm has the wrong length")
        word = (word + int.from_bytes(term, "little")) % _MODULUS
    if word >= _LARGEST:
        return None
    shift = max(word.bit_length() - 5, 0)
    return math.ldexp(-(-word >> shift), min(shift - _FRACTION_BITS, 1018))
