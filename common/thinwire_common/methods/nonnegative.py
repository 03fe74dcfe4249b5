"""Many non-negative least-squares problems with one basis, from their normal equations.

Column j of a solution is the x >= 0 that minimises x^T G x - 2 x^T p_j, where G is the basis's Gram
matrix and p_j holds its products with target j.
"""

import numpy as np

from thinwire_common.arrays import Array

# Of unit vectors. It picks one solution where a dependent basis has many.
RIDGE = 1e-13
# Descent mostly finds which coefficients are zero, and leaves pivoting one or two passes.
_FIRST_SWEEPS = 8
# Passes without progress, after which only one variable at a time changes sides, which must end.
_PATIENCE = 3
_PASSES_A_VARIABLE = 20
# A gradient this far below zero, relative to the products, is more than rounding.
_SLACK = 1e-11
_TILE_ENTRIES = 1 << 20


def descend(gram: Array, products: Array, start: Array, sweeps: int) -> Array:
    """Coordinate descent from `start`: cheap, never worse than it, and not exact."""
    solution = start.copy()
    used = np.flatnonzero(gram.diagonal() > 0).tolist()
    for _ in range(sweeps):
        for i in used:
            solution[i] += (products[i] - gram[i] @ solution) / gram[i, i]
            np.maximum(solution[i], 0, out=solution[i])
    return solution


def solve(gram: Array, products: Array) -> Array:
    """Exactly, by block principal pivoting (Kim and Park). A zero vector gets coefficient 0."""
    solution = np.zeros(products.shape)
    used = np.flatnonzero(gram.diagonal() > 0)
    if not len(used):
        return solution
    norms = np.sqrt(gram.diagonal()[used])[:, None]
    unit = gram[np.ix_(used, used)] / norms / norms.T + RIDGE * np.eye(len(used))
    width = max(_TILE_ENTRIES // unit.size, 1)
    for first in range(0, products.shape[1], width):
        tile = slice(first, first + width)
        solution[used, tile] = _pivot(unit, products[used, tile] / norms) / norms
    return solution


def explained(gram: Array, products: Array, solution: Array) -> float:
    """The targets' energy less that of the residuals."""
    return float(np.vdot(solution, 2 * products - gram @ solution))


def _pivot(gram: Array, products: Array) -> Array:
    k, count = products.shape
    solution = descend(gram, products, np.zeros((k, count)), _FIRST_SWEEPS).T.copy()
    targets, is_free = products.T, solution > 0
    slack = _SLACK * np.abs(targets).max(axis=1, keepdims=True)
    fewest, patience = np.full(count, k + 1), np.full(count, _PATIENCE)
    pending = np.flatnonzero(is_free.any(axis=1))
    for _ in range(_PASSES_A_VARIABLE * k):
        if not len(pending):
            break
        free, own = is_free[pending], targets[pending]
        systems = np.where(free[:, :, None] & free[:, None], gram, np.eye(k))
        trial = np.linalg.solve(systems, (own * free)[:, :, None])[:, :, 0]
        is_wrong = np.where(free, trial < 0, trial @ gram - own < -slack[pending])
        wrong = is_wrong.sum(axis=1)
        solution[pending[wrong == 0]] = trial[wrong == 0]
        patience[pending] = np.where(wrong < fewest[pending], _PATIENCE, patience[pending] - 1)
        fewest[pending] = np.minimum(fewest[pending], wrong)
        is_last = np.arange(k) == k - 1 - np.argmax(is_wrong[:, ::-1], axis=1)[:, None]
        is_free[pending] ^= is_wrong & (is_last | (patience[pending] >= 0)[:, None])
        pending = pending[wrong > 0]
    # Should rounding make a problem cycle, it keeps the answer of the descent.
    return solution.T
