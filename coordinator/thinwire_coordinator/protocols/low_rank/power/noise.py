"""What sketching and rounding cost the power protocol.

Both act alike: they add to the Gram matrix's entry between directions i and j a noise of variance
v * energy_i * energy_j. Throughout this package `variance` is that relative variance v. A sketch of
m rows gives v = 1 / m. Rounding an m-long vector by r of its length gives r^2 / m, so a bit or two
an entry is enough.
"""

import math
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array

# The energy that rounding adds to a long vector on its way up and down, over the vector's own.
_ROUNDING = 0.72
# Noise from the way up has to be paid for again on the way down, so it gets the smaller part.
_UP_PART = 0.3
# A few pairs can dominate the loss, and each is a chi-squared draw.
_WORST_PAIR_MARGIN = 5
# A sketch adds noise of its own, so it must shorten the vectors by this factor to be worth it.
_LEAST_SHRINKING = 1.3
# The variances that are tried, as factors of the last: eight to an octave, down to about a sixth.
_REFINEMENTS = 2.0 ** (-np.arange(22) / 8)


@dataclass(frozen=True)
class Resolution:
    rows: int
    noise: float  # as _ROUNDING

    @property
    def up_error(self) -> float:
        return math.sqrt(_UP_PART * self.noise)

    @property
    def down_error(self) -> float:
        return math.sqrt((1 - _UP_PART) * self.noise)


def least_variance(rows: float) -> float:
    """Of a step whose sketch has so many rows."""
    return (1 + _ROUNDING) / rows


def resolution(variance: float, n: int, least_rows: int, must_sketch: bool) -> Resolution:
    """The cheaper way to reach a noise variance: a sketch, or all n rows and only rounding."""
    rows = max(math.ceil((1 + _ROUNDING) / variance), least_rows)
    if rows * _LEAST_SHRINKING < n or must_sketch:
        return Resolution(rows, _ROUNDING)
    # The noise must also leave the block well conditioned.
    return Resolution(n, min(variance * n, 2.0, 0.5 * n / least_rows))


def noise_loss(variance: float, energies: Array, k: int, tail: float) -> float:
    """The residual that noise of this variance adds, given the leading energies."""
    return float(_losses(np.array([variance]), energies, k, tail)[0])


def variance_for(
    loss: float, energies: Array, k: int, tail: float, ceiling: float, present: float
) -> float:
    """The highest variance, from `ceiling` down to a sixth of it, that costs no more than `loss`
    on top of the variance that is `present` anyway."""
    variances = ceiling * _REFINEMENTS
    return float(
        variances[_losses(variances + present, energies, k, tail) <= loss].max(
            initial=variances[-1]
        )
    )


def _losses(variances: Array, energies: Array, k: int, tail: float) -> Array:
    top, neighbours = energies[:k, None], energies[None, k:]
    spread = np.sqrt(variances[:, None, None] * top * neighbours)
    pairs = spread**2 / np.maximum(np.maximum(top - neighbours - 2 * spread, 2 * spread), 1e-300)
    near = pairs.sum(axis=(1, 2)) + _WORST_PAIR_MARGIN * pairs.max(axis=(1, 2), initial=0)
    far = max(tail - float(neighbours.sum()), 0) * variances
    nearness = 1 / np.maximum(1 - 0.5 * energies[-1] / np.maximum(top, 1e-300), 0.5)
    return np.asarray(near + far * nearness.sum())
