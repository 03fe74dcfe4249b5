"""Bounds the top of a semidefinite matrix D from its action on a few Gaussian vectors.

With D's top eigenvalues l_i and r vectors W, trace(W^T D^3 W) >= sum l_i^3 c_i, where the c_i are
independent chi-squared with r degrees of freedom. By Hoelder's inequality,
sum l_i <= trace(W^T D^3 W)^(1/3) (sum c_i^(-1/2))^(2/3). Each order statistic of the c_i is then
bounded below, with the failure probability shared among them.
"""

import functools

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.numerics import hashing
from thinwire_common.wire.handshake import PROBES


def probes(seed: int, length: int) -> Array:
    """Every site draws the same, so that what they report of them can be added up."""
    words = hashing.words(hashing.derive(seed, "probes"), np.arange(-(-length * PROBES // 4)))
    levels = words.astype("<u8", copy=False).view("<u2").ravel()[: length * PROBES]
    return np.asarray(_quantiles().take(levels).reshape(length, PROBES).T)


@functools.cache
def _quantiles() -> Array:
    from scipy.special import ndtri

    return np.asarray(ndtri((np.arange(1 << 16) + 0.5) / (1 << 16)), np.float32)


def top_energy(cubed: float, k: int, failure_probability: float) -> float:
    """At least the sum of D's top k eigenvalues, given at least trace(W^T D^3 W)."""
    from scipy.special import betaincinv, gammaincinv

    if not 0 < failure_probability < 1:
        raise InputError("a failure probability must lie between 0 and 1")
    ranks = np.arange(1, k + 1)
    levels = betaincinv(ranks, k + 1 - ranks, failure_probability / k)
    least = 2 * gammaincinv(PROBES / 2, levels)
    return float(np.cbrt(cubed * np.sum(least**-0.5) ** 2))
