"""Small dense linear algebra. Sets of vectors are rows."""

from collections.abc import Sequence

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.numerics.compact import Compact

# A Gram matrix squares the condition number, so it serves only spectra narrower than this.
_GRAM_RANGE = 1e-8


def orthonormalise(vectors: Array | Compact) -> Array:
    """Gram-Schmidt's result: row i spans what rows 0..i did. Dependent rows are filled in."""
    compact = vectors if isinstance(vectors, Compact) else Compact.of(vectors)
    values = np.asarray(compact.values, np.float64)
    gram = values @ values.T
    norms = np.sqrt(gram.diagonal())
    if len(values) and np.all(norms > 1e-140):
        gram = gram / norms / norms[:, None]
        if np.linalg.eigvalsh(gram)[0] > 0.01:
            return compact.spread(np.linalg.inv(np.linalg.cholesky(gram)) / norms @ values)
    q, r = np.linalg.qr(compact.spread(values).T)
    return np.asarray((q * np.where(np.diag(r) < 0, -1, 1)).T)


def triangular(matrix: Array) -> Array:
    """R of the QR factorisation."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def right_singular(matrix: Array, count: int | None = None) -> tuple[Array, Array]:
    """All singular values, and the first `count` right singular vectors."""
    rows, columns = matrix.shape
    count = min(rows, columns) if count is None else min(count, rows, columns)
    if count and 4 * rows < columns:
        energies, left = np.linalg.eigh(matrix @ matrix.T)
        if energies[0] > _GRAM_RANGE * energies[-1] > 0:
            values = np.sqrt(energies[::-1])
            return values, (left[:, ::-1][:, :count] / values[:count]).T @ matrix
    if rows > 2 * columns:
        matrix = triangular(matrix)
    _, values, vectors = np.linalg.svd(matrix, full_matrices=False)
    return values, vectors[:count]


def top_directions(matrix: Array, count: int) -> Array:
    """Exactly `count` orthonormal rows, led by the top right singular vectors."""
    return fill(right_singular(matrix, count)[1], count)


def fill(basis: Array, count: int) -> Array:
    """Extend orthonormal rows to `count` of them."""
    if len(basis) >= count:
        return basis
    return orthonormalise(pad_rows(basis, count))


def pad_rows(matrix: Array, count: int) -> Array:
    padded = np.zeros((max(count, len(matrix)), *matrix.shape[1:]), matrix.dtype)
    padded[: len(matrix)] = matrix
    return padded


def row_space(matrix: Array) -> Array:
    """An orthonormal basis of the numerical row space."""
    values, vectors = right_singular(matrix)
    return np.asarray(vectors[values > 1e-13 * values.max(initial=0)])


def project_out(vectors: Array, basis: Array) -> Array:
    return np.asarray(vectors - (vectors @ basis.T) @ basis)


def extend_basis(basis: Array, images: Array, more: Array, theirs: Array) -> tuple[Array, Array]:
    """Appends rows to an orthonormal basis, straightened, and their images under a linear map.

    The rows must lie well apart from each other and from the basis.
    """
    overlap = more @ basis.T
    more, theirs = more - overlap @ basis, theirs - overlap @ images
    whitening = np.linalg.inv(np.linalg.cholesky(more @ more.T))
    return np.vstack([basis, whitening @ more]), np.vstack([images, whitening @ theirs])


def fix_signs(components: Array) -> Array:
    """Make each row's largest entry positive: the first, in a near tie."""
    sizes = np.abs(components)
    leading = np.argmax(sizes >= (1 - 1e-6) * sizes.max(axis=1, keepdims=True), axis=1)
    flips = np.where(components[np.arange(len(components)), leading] < 0, -1.0, 1.0)
    return np.asarray(components * flips[:, None] + 0.0)


def final_components(basis: Array, rotation: Array, flipped: Sequence[int] = ()) -> Array:
    """The model's components, built the same way by the coordinator and by every server."""
    compact = Compact.of(basis)
    components = fix_signs(orthonormalise(rotation) @ compact.values)
    components[np.isin(np.arange(len(components)), flipped)] *= -1
    return compact.spread(components)


def wrapped_diagonals(symmetric: Array) -> Array:
    """Half of the matrix, as a rectangle: row r holds the entries (i, (i + r) mod d)."""
    d = len(symmetric)
    diagonals = np.empty((d // 2 + 1, d), symmetric.dtype)
    for r, row in enumerate(diagonals):
        row[: d - r], row[d - r :] = symmetric.diagonal(r), symmetric.diagonal(r - d)
    return diagonals


def from_wrapped_diagonals(diagonals: Array) -> Array:
    rows = np.arange(d := diagonals.shape[1])
    symmetric, columns = np.empty((d, d), diagonals.dtype), (rows[: d // 2 + 1, None] + rows) % d
    symmetric[rows, columns] = diagonals
    symmetric[columns, rows] = diagonals
    return symmetric


def energy(matrix: Array) -> float:
    """The squared Frobenius norm."""
    return float(np.vdot(matrix, matrix))
