"""The columns that ridge regression puts beside the random features, for a linear part."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from thinwire_common.arrays import Array, Block
from thinwire_common.methods.kernels.features import FeatureMap
from thinwire_common.methods.kernels.functions import check_range
from thinwire_common.numerics import hashing


def linear_map(columns: int, size: int, seed: int) -> Block:
    """columns x size. Column j goes, with a random sign, into sum j mod size."""
    indices = np.arange(columns)
    signs = hashing.signs(hashing.derive(seed, "linear"), indices)[:, 0].astype(np.float64)
    return sp.csr_array((signs, (indices, indices % size)), (columns, size))


@dataclass(frozen=True)
class WithLinear:
    features: FeatureMap
    size: int  # of the linear part, which may be 0

    def __call__(self, rows: Block) -> Array:
        if not self.size:
            return self.features(rows)
        own = linear_map(rows.shape[1], self.size, self.features.seed)
        with np.errstate(over="ignore", invalid="ignore"):
            columns = check_range(self.features.row_kernel.times(rows, own))
        return np.hstack([self.features(rows), columns])
