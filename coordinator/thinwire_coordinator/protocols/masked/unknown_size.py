"""Masked sums whose size nobody knows beforehand. Masked probes of the norm come first."""

import math

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.v1.masks_pb2 import TermForm
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.masked import forms
from thinwire_coordinator.protocols.masked.rounds import Sums
from thinwire_coordinator.protocols.rounds import Conversation

# A double's 53, a sign, and a few for the rounding of many sites.
_EXACT_BITS = 57
# One look at the entries' sizes sees down to about 2^-this of the largest.
_SIZE_BITS = 24
_LEAST_POWER = -980


def exactly(sums: Sums, index: int, norm: float) -> Conversation[Array]:
    """Each entry as well as if the sites' doubles were added up, however the entries differ."""
    if not norm:
        return np.zeros(sums.shapes[index])
    if math.prod(sums.shapes[index]) == 1:
        form = forms.plain(_power_for(norm, _EXACT_BITS), _EXACT_BITS)
        return (yield from sums.totals({index: form}))[index]
    exponents = yield from _entry_exponents(sums, index, norm)
    form = forms.plain(2 - _EXACT_BITS, _EXACT_BITS)
    form.entry_exponents.CopyFrom(codec.encode(exponents))
    return np.asarray(np.ldexp((yield from sums.totals({index: form}))[index], exponents))


def _entry_exponents(sums: Sums, index: int, norm: float) -> Conversation[Array]:
    """For each entry, a power of two above its absolute value."""
    pending = np.ones(sums.shapes[index], bool)
    exponents = np.zeros(pending.shape, np.int32)
    while norm:
        power = _power_for(norm, _SIZE_BITS)
        form = forms.plain(power, _SIZE_BITS)
        form.chosen.CopyFrom(codec.encode(pending.astype(np.int64)))
        counts = np.ldexp(np.abs((yield from sums.totals({index: form}))[index][0]), -power)
        exponents[pending] = power + np.frexp(counts + sums.sites)[1]
        pending[pending] = counts < sums.sites
        # If none showed, the norm was only the noise of terms that cancel.
        if not pending.any() or np.all(counts < sums.sites):
            break
        rest = TermForm(norm_only=True, chosen=codec.encode(pending.astype(np.int64)))
        norm = float((yield from sums.totals({index: rest}))[index])
    return exponents


def _power_for(bound: float, bits: int) -> int:
    """The finest step on which a sum up to the bound fits in so many bits."""
    return min(max(math.frexp(bound)[1] + 2 - bits, _LEAST_POWER), -_LEAST_POWER)
