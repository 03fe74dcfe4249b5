"""Chooses the step and the bits of a masked matrix. Masked words do not compress: bits are cost."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import LimitError
from thinwire_common.v1.masks_pb2 import TermForm
from thinwire_common.v1.matrix_pb2 import Rounding
from thinwire_common.wire.codec.matrix import STEPS_AN_OCTAVE, steps
from thinwire_common.wire.masks import rotation
from thinwire_common.wire.masks.terms import LARGEST_EXPONENT
from thinwire_common.wire.masks.words import MOST_BITS

# A shorter row is not rotated, and gets the bits that its whole length needs in one entry.
_LEAST_ROTATED = 32
# The range is such that this part of the rows of the forecast length would wrap.
_WRAP_CHANCE = 0.1
# A flexible step grows by up to this many octaves if that saves a bit, and leaves this much range
# for a forecast that is too low.
_COARSENING, _MARGIN = 0.3, 1.4
# What a row costs besides its entries: a checksum, and its step and bits on the way down.
_ROW_BYTES = 12
# No step is finer than this part of a row's length, below which a double has no digits.
_FINEST = 2.0**-56


@dataclass(frozen=True)
class Forecast:
    """What a protocol knows of a sum before it asks. Wrong lengths cost bytes, not accuracy."""

    shape: tuple[int, int]
    rounding: Rounding  # of each site's term
    lengths: Array | float  # about the length of each row of the sum
    is_flexible: bool = False  # the steps may move by up to an octave, to fill the bits


def rounded(forecast: Forecast, sites: int, seed: int) -> TermForm:
    (rows, columns), rounding = forecast.shape, forecast.rounding
    is_rotated = columns >= _LEAST_ROTATED
    width = rotation.rotated_length(columns) if is_rotated else columns
    lengths = np.atleast_1d(np.asarray(forecast.lengths, np.float64))
    # The largest entry of a row of the sum, and how many steps the sites' rounding adds to it.
    deviations = -NormalDist().inv_cdf(_WRAP_CHANCE / (2 * max(width, 1)))
    peaks = lengths * (deviations / math.sqrt(width) if is_rotated else 1)
    noise = min(deviations * math.sqrt(sites / 12), sites / 2)
    sizes = np.array(rounding.errors) * math.sqrt(12)
    finest = _FINEST * (lengths if len(sizes) > 1 else lengths.max(initial=0))
    exponents = exponents_of(np.maximum(sizes, finest))
    while True:
        spans = peaks / steps(exponents)[:, 0]
        needed = np.log2(2 * np.hypot(spans, noise) + 1)
        bits = np.ceil(needed).clip(1, MOST_BITS)
        size = rows * (float(bits.mean()) * width / 8 + _ROW_BYTES)
        if not rounding.max_bytes or size <= rounding.max_bytes:
            break
        if spans.max() < 1:
            raise LimitError(limits.BUDGET_TOO_SMALL)
        exponents = exponents + STEPS_AN_OCTAVE // 4
    if forecast.is_flexible and is_rotated:
        bits = np.maximum(np.ceil(needed - _COARSENING), math.ceil(math.log2(4 * noise))).clip(
            1, bits
        )
        room = np.sqrt(np.maximum((2 ** (bits - 1) - 0.5) ** 2 - noise**2, 1))
        exponents = exponents_of(np.maximum(_MARGIN * peaks / room, steps(exponents)[:, 0] / 2)) + 1
    return TermForm(
        step_exponents=exponents.clip(max=LARGEST_EXPONENT).tolist(),
        bits=(bits[:1] if np.all(bits == bits[0]) else bits).astype(np.uint8).tobytes(),
        rotation_seed=seed % 0xFFFFFFFF + 1 if is_rotated else 0,
        dither_seed=rounding.dither_seed,
    )


def from_norm(shape: tuple[int, int], rounding: Rounding, norm: float, sites: int) -> Forecast:
    """`norm` is about that of the sum, and a relative error is taken as a part of it."""
    if rounding.relative:
        size = norm / sites / math.sqrt(math.prod(shape))
        errors = [error * size for error in rounding.errors]
        rounding = Rounding(
            errors=errors, dither_seed=rounding.dither_seed, max_bytes=rounding.max_bytes
        )
    return Forecast(shape, rounding, norm)


def exponents_of(sizes: Array) -> Array:
    """Of the steps next below these."""
    exponents = np.floor(STEPS_AN_OCTAVE * np.log2(np.maximum(sizes, 1e-300)))
    return np.asarray(exponents.clip(-LARGEST_EXPONENT, LARGEST_EXPONENT), np.int64)


def plain(power: int, bits: int) -> TermForm:
    """Steps of 2^power. Terms that are whole steps add up exactly."""
    return TermForm(step_exponents=[STEPS_AN_OCTAVE * power], bits=bytes([bits]), is_plain=True)


def dither_variance(form: TermForm, sites: int) -> float:
    """What dithered rounding adds to the mean square of the sum's entries."""
    sizes = steps(np.array(form.step_exponents, np.int64))
    return sites * float(np.mean(sizes**2)) / 12 if form.dither_seed else 0.0
