"""The span of some raw rows once they are centred and scaled, worked out alike by every party.

Sparse rows use few columns, and in the others all of them equal the mean. So the span lies within
the used columns and one more direction, and no basis of it is ever as wide as the matrix.
"""

import functools

import numpy as np
import scipy.linalg

from thinwire_common import limits
from thinwire_common.arrays import Array, Block
from thinwire_common.numerics import linalg

# A row nearer than this part of its length to the span of others would give each machine its own
# new direction.
_DEPENDENT = 1e-11
# Centring leaves an error of about this part of the mean.
_CENTRING_ERROR = 16 * np.finfo(np.float64).eps


class RowSpan:
    def __init__(self, rows: Block, shift: Array | None, weights: Array | None) -> None:
        """`rows` is a CSR matrix."""
        self.rows, self._shift, self._weights = rows, shift, weights
        self.columns: Array = np.unique(rows.indices)
        limits.check_shape(rows.shape[0], len(self.columns) + 1)
        rest = np.zeros(rows.shape[1]) if shift is None else self._scaled(shift, slice(None))
        self._mean_length = float(np.linalg.norm(rest))
        rest[self.columns] = 0
        self._rest_length = float(np.linalg.norm(rest))
        # The mean's direction outside the used columns.
        self.rest: Array = rest / (self._rest_length or 1)

    @property
    def size(self) -> int:
        return int(self.rows.shape[0])

    @functools.cached_property
    def basis(self) -> Array:
        """Of independent rows. It has an entry for each of `columns`, and then one for `rest`."""
        return linalg.orthonormalise(self._compact())

    def combinations(self, coefficients: Array) -> Array:
        """Of the basis, as vectors of full width."""
        limits.check_shape(len(coefficients), len(self.rest))
        compact = coefficients @ self.basis
        vectors = np.outer(compact[:, -1], self.rest)
        vectors[:, self.columns] = compact[:, :-1]
        return vectors

    def independent(self, known: int, importance: Array | float = 1.0) -> Array:
        """The rows after the first `known` that add a direction, the most important first."""
        compact = self._compact()
        noise = _DEPENDENT * np.linalg.norm(compact, axis=1) + _CENTRING_ERROR * self._mean_length
        outside = linalg.triangular(compact.T)[known:, known:] * importance
        if not outside.size:
            return np.zeros(0, np.int64)
        triangle, order = scipy.linalg.qr(outside, mode="r", pivoting=True)
        order = order[: len(triangle.diagonal())]
        is_new = np.abs(triangle.diagonal()) > (noise[known:] * importance)[order]
        return np.asarray(known + order[is_new])

    def _compact(self) -> Array:
        used = self.rows[:, self.columns].toarray()
        if self._shift is not None:
            used -= self._shift[self.columns]
        beyond = np.full((self.size, 1), -self._rest_length)
        return np.hstack([self._scaled(used, self.columns), beyond])

    def _scaled(self, values: Array, columns: Array | slice) -> Array:
        return values * (1.0 if self._weights is None else self._weights[columns])
