"""Keeps a polynomial from running away on rows that lie far outside its training rows."""

from dataclasses import dataclass

import numpy as np

from thinwire.kernels.parameters import saved_array
from thinwire.runs.result import Result
from thinwire_common.arrays import Array, Block
from thinwire_common.methods.kernels.functions import RowKernel


@dataclass(frozen=True)
class FarRows:
    """The arrays of the coordinator's `extrapolation`. Without a fallback, rows are only told."""

    probes: Array
    offset: Array
    fallback: tuple[Array, Array] | None  # the weights and intercepts of a linear fit

    @classmethod
    def of(cls, result: Result, size: int, outputs: int) -> "FarRows | None":
        if "leverage_probes" not in result.arrays:
            return None
        probes, fallback = saved_array(result, "leverage_probes", None, size), None
        if "fallback_weights" in result.arrays:
            weights = saved_array(result, "fallback_weights", outputs, result.run.shape[1])
            fallback = weights, saved_array(result, "fallback_intercept", outputs)
        return cls(probes, saved_array(result, "leverage_offset", len(probes)), fallback)

    def restrain(self, outputs: Array, probed: Array, rows: Block, kernel: RowKernel) -> int:
        """Changes `outputs`, and counts the far rows. `probed` is their features @ probes.T."""
        excess = np.square(probed - self.offset).sum(axis=1)
        far = excess > 1
        if self.fallback is not None and far.any():
            weights, intercept = self.fallback
            linear = kernel.times(rows, weights.T)[far] + intercept
            outputs[far] = linear + (outputs[far] - linear) / excess[far, None]
        return int(far.sum())

    def note(self, far: int, rows: int) -> str:
        outcome = (
            "the polynomial may be wildly wrong there"
            if self.fallback is None
            else "their predictions lean on a linear fit, and are less sure"
        )
        return (
            f"{far:,} of {rows:,} rows {'lies' if far == 1 else 'lie'} far outside the training "
            f"rows; {outcome}. If columns have long tails, fit to their logarithms"
        )
