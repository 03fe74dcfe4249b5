"""Bounds the top of a semidefinite matrix D from its action on a few Gaussian vectors.

With D's top eigenvalues l_i and r vectors W, ||D W||^2 >= sum l_i^2 c_i, where the c_i are
independent chi-squared with r degrees of freedom. By Cauchy-Schwarz,
sum l_i <= ||D W|| sqrt(sum 1 / c_i). Each order statistic of the c_i is then bounded below, with
the failure probability shared among them.
"""

import numpy as np

from thinwire_common import linalg
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError

PROBES = 16


def top_energy(images: Array, k: int, failure_probability: float) -> float:
    """At least the sum of D's k largest eigenvalues. `images` has a row D w for each vector."""
    from scipy.special import betaincinv, gammaincinv

    if not 0 < failure_probability < 1:
        raise InputError("a failure probability must lie between 0 and 1")
    ranks = np.arange(1, k + 1)
    levels = betaincinv(ranks, k + 1 - ranks, failure_probability / k)
    least = 2 * gammaincinv(len(images) / 2, levels)
    return float(np.sqrt(linalg.energy(images.astype(np.float64)) * np.sum(1 / least)))
