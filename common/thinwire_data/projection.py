"""A linear model applied to rows."""

from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array, Block
from thinwire_data.centred import centred
from thinwire_data.genotypes.calls import Calls
from thinwire_data.genotypes.products import centred_calls


@dataclass(frozen=True)
class Projection:
    """(rows - shift) weights^T. Sparse or packed rows stay so. A large shift cancels nothing."""

    weights: Array
    shift: Array

    def __call__(self, rows: Block) -> Array:
        if not min(rows.shape):
            return np.zeros((rows.shape[0], len(self.weights)))
        shift = self.shift if self.shift.any() else None
        if isinstance(rows, Calls):
            blocks = centred_calls(rows, shift, None, np.float64)
            return np.concatenate([block.times(self.weights.T) for block, _ in blocks])
        return centred(rows, shift, None, np.float64).times(self.weights.T)


def score_names(count: int) -> list[str]:
    return [f"component_{index + 1}" for index in range(count)]
