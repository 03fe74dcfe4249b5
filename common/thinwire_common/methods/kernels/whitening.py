"""Turns kernel values against landmarks into coordinates whose inner products approximate K."""

from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_common.methods.kernels.functions import RowKernel

# For each landmark: a few times the rounding that it adds to the factorisation.
_LEAST_JITTER = 4e-15
# Another machine's arithmetic must find the matrix definite too.
_JITTER_MARGIN = 4


@dataclass(frozen=True)
class Whitening:
    """By the Cholesky factor of W + jitter diag(W), where W is the landmarks' kernel matrix.

    More landmarks add coordinates, and leave the earlier ones as they were.
    """

    lower: Array
    jitter: float

    @classmethod
    def of(cls, kernel: RowKernel, landmarks: Array, jitter: float) -> "Whitening":
        lower = _cholesky(kernel.between(landmarks, landmarks), jitter)
        if lower is None:
            raise InputError("the landmarks' kernel matrix is not definite at this jitter")
        return cls(lower, jitter)

    @classmethod
    def least_jittered(cls, kernel: RowKernel, landmarks: Array) -> "Whitening":
        core, jitter = kernel.between(landmarks, landmarks), _LEAST_JITTER * len(landmarks)
        while jitter < 1:
            if _cholesky(core, jitter / _JITTER_MARGIN) is not None:
                return cls.of(kernel, landmarks, jitter)
            jitter *= 100
        raise InputError(f"the rows are too large for their kernel to be computed; try {opt.scale}")

    def whiten(self, values: Array) -> Array:
        """The coordinates of rows that have these kernel values."""
        return self._solve(values, "N")

    def weights(self, directions: Array) -> Array:
        """For each direction among the coordinates, the landmarks' weights that measure it."""
        return self._solve(directions, "T")

    def _solve(self, rows: Array, transpose: str) -> Array:
        from scipy.linalg import solve_triangular

        solved = solve_triangular(self.lower, rows.T, transpose, lower=True, check_finite=False)
        return np.asarray(solved.T)


def _cholesky(core: Array, jitter: float) -> Array | None:
    from scipy.linalg.lapack import dpotrf

    diagonal, shifted = core.diagonal(), np.array(core, order="F")
    # A landmark whose kernel with itself is 0 has none with any row, so any pivot will do for it.
    np.fill_diagonal(shifted, np.where(diagonal > 0, diagonal * (1 + jitter), 1))
    lower, failure = dpotrf(shifted, lower=True, overwrite_a=True)
    return None if failure else np.asarray(lower)
