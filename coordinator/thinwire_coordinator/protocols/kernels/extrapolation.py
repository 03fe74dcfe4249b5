"""What a polynomial model needs to tell the rows that lie too far outside its training rows.

A row with centred features z has the leverage z^T (H + penalty I)^-1 z. No training row's is above
1, and the noise in a prediction grows with its root. The model holds a few random combinations of
the inverse root of that matrix, from which a row's leverage is estimated to about a third.
"""

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.methods.kernels.scatter import PRECISION
from thinwire_common.numerics import hashing
from thinwire_common.v1.kernels_pb2 import Kernel
from thinwire_coordinator.protocols.kernels.penalty import RidgePath

_PROBES = 16
# Above any training row's leverage, with room for the estimate's error.
_LEAST_LIMIT = 2.0


def is_unbounded(kernel: Kernel) -> bool:
    """Whether the features can grow faster than the rows."""
    return kernel.name == "polynomial" and kernel.degree > 1 and not kernel.unit_rows


def leverage_arrays(
    path: RidgePath, penalty: float, error: float, linear_error: float | None, seed: int
) -> dict[str, Array]:
    """Scaled so that a row is far when |probes @ features - offset| passes 1.

    That is where the noise in a prediction outweighs what the model gains over a linear fit.
    """
    if not len(path.values) or not error:
        return {}
    penalty, count = max(penalty, PRECISION**2 * path.values.sum()), path.sums.count
    gain = (linear_error or 0.0) / error - 1
    # With few rows to a degree of freedom, ordinary new rows have a high leverage too.
    limit = max(_LEAST_LIMIT, gain) * count / max(count - path.freedom(penalty), 1)
    draws = hashing.normal(seed, np.arange(path.size), _PROBES).astype(np.float64)
    seen = path.vectors.T @ draws
    probes = path.vectors @ (seen / np.sqrt(path.values + penalty)[:, None])
    probes += (draws - path.vectors @ seen) / np.sqrt(penalty)
    probes = probes.T / np.sqrt(_PROBES * limit)
    return {"leverage_probes": probes, "leverage_offset": probes @ path.sums.mean[: path.size]}
