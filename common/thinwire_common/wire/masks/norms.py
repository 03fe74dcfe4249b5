"""The size of a sum that nobody can forecast: a few random combinations of its entries, in fixed
point that spans every double. They are linear, and so tell nothing that the sum itself does not."""

import math
import secrets
from collections.abc import Callable, Sequence

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.numerics import hashing
from thinwire_common.wire.masks.keys import Masks
from thinwire_common.wire.masks.wide import FixedPoint

_PROBES = 4
_PROBE_SEED = hashing.derive(0, "masked norm")
# So few probes are rough. With this margin, one norm in eleven comes out too low.
_MARGIN = 2
_EVERY_DOUBLE = FixedPoint(1074, 1040, 278)
_KEPT_BITS = 44


def cover(values: Array, masks: Masks, spoil: Callable[[], Masks]) -> bytes:
    probes = values.ravel().astype(np.float64) @ _weights(values.size)
    if not np.isfinite(probes).all():
        probes, masks = np.zeros_like(probes), spoil()
    words = _EVERY_DOUBLE.words(probes.tolist(), _KEPT_BITS, secrets.token_bytes())
    return _EVERY_DOUBLE.covered(words, masks)


def total(terms: Sequence[bytes], entries: int) -> float | None:
    """Seldom below the sum's Frobenius norm. None if the masks did not cancel."""
    sizes = _EVERY_DOUBLE.sums(terms, 1 if entries == 1 else _PROBES)
    if sizes is None:
        return None
    norm = _MARGIN * math.isqrt(sum(size * size for size in sizes) // len(sizes))
    shift = max(norm.bit_length() - 5, 0)  # five bits, which the noise hardly ever reaches
    return math.ldexp(-(-norm >> shift), min(shift - _EVERY_DOUBLE.fraction_bits, 1018))


def _weights(count: int) -> Array:
    """Of variance 1. A single number is its own probe."""
    if count == 1:
        return np.ones((1, 1))
    return (hashing.uniform(_PROBE_SEED, np.arange(count), _PROBES) - 0.5) * math.sqrt(12)
