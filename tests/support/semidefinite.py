"""Semidefinite matrices from the hard catalogue, and their true eigenvalues."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigvalsh
from scipy.sparse.linalg import eigsh
from sklearn.metrics.pairwise import rbf_kernel

# Double precision says little of an eigenvalue this far below the first.
FLOOR = 1e-12


def grams(case):
    """Of the columns, and of the rows unless they are many."""
    matrix = case.matrix - case.matrix.mean(axis=0) * case.centre
    return [side.T @ side for side in (matrix, matrix.T) if side is matrix or len(matrix) <= 1000]


def rbf(rows):
    kernel = rbf_kernel(rows - rows.mean(axis=0))
    kernel[kernel < 1e-40] = 0  # subnormal products are slow
    return kernel


def centred(kernel):
    means = kernel.mean(axis=0)
    return kernel - means - means[:, None] + means.mean()


def top(matrix, k):
    n = matrix.shape[0]
    if sp.issparse(matrix):
        return np.sort(eigsh(matrix, k, v0=np.cos(np.arange(n)), return_eigenvectors=False))[::-1]
    return eigvalsh(matrix, driver="evd")[: -k - 1 : -1]


def error(values, truth):
    """The largest relative error."""
    return float(np.max(np.abs(values - truth) / np.maximum(truth, FLOOR * truth[0])))
