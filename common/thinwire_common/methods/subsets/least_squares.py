"""A least-squares problem min ||C X - A||, reduced block by block of rows as TSQR does."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.methods.subsets.regression import Regression
from thinwire_common.numerics import linalg

# What counts as zero among the eigenvalues of the Gram matrix of unit vectors, and their roots.
_RANK_TOLERANCE, _NULL = 1e-12, 1e-13


@dataclass(frozen=True)
class Reduced:
    """With C = Q R: R, Q^T A, and the energy of A outside Q's span."""

    triangle: Array
    projection: Array
    outside: float

    def solve(self) -> tuple[Array, float]:
        """X, and the squared norm of its residual."""
        coefficients, misfits = Regression(self.triangle.T, 2).solve(self.projection.T)
        return coefficients.T, self.outside + float(misfits.sum())

    def trimmed(self) -> "Reduced":
        """Without the directions that Q has only because C's columns depend on each other."""
        norms = np.linalg.norm(self.triangle, axis=0)
        left, values, _ = np.linalg.svd(self.triangle / (norms + (norms == 0)), full_matrices=False)
        if (kept := values > _NULL).all() or not kept.any():
            return self
        outside = self.outside + linalg.energy(left[:, ~kept].T @ self.projection)
        return Reduced(left[:, kept].T @ self.triangle, left[:, kept].T @ self.projection, outside)

    @property
    def energy(self) -> float:
        return linalg.energy(self.projection) + self.outside


def from_products(gram: Array, products: Array, outside: float) -> Reduced:
    """From C^T C and C^T A, which must be exact."""
    norms = np.sqrt(gram.diagonal()) + (gram.diagonal() == 0)
    energies, vectors = np.linalg.eigh(gram / norms / norms[:, None])
    kept = energies > _RANK_TOLERANCE
    whiten = linalg.pad_rows((vectors[:, kept] / np.sqrt(energies[kept])).T / norms, 1)
    return Reduced(whiten @ gram, whiten @ products, outside)


def stack(parts: Sequence[Reduced]) -> Reduced:
    """The problem with all the parts' rows."""
    q, triangle = np.linalg.qr(np.concatenate([part.triangle for part in parts]))
    targets = np.concatenate([part.projection for part in parts])
    projection = q.T @ targets
    outside = sum(part.outside for part in parts) + linalg.energy(targets - q @ projection)
    return Reduced(triangle, projection, outside)
