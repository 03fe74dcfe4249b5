"""The leading singular directions of one share, by the cheapest method that is accurate enough.

Every method returns B = Q^T A_t for some orthonormal Q, so that A_t^T A_t - B^T B is positive
semidefinite. The bounds on the ratio rest on that.
"""

from dataclasses import dataclass

import numpy as np

from thinwire_common import hashing, linalg
from thinwire_common.arrays import Array
from thinwire_common.v1.core_steps_pb2 import Survey
from thinwire_server.centred import Precision
from thinwire_server.share import Share, add_up

# The share of the energy that must lie beyond rank k for a method's rounding not to matter.
_SINGLE_TAIL = 3e-3
_SQUARED_TAIL = 1e-7
_SINGLE_ERROR = 3e-6
_DOUBLE_ERROR = 1e-13

_CHEAP_FLOPS = 1e8
_EXACT_SIDE = 4096
_DENSE_ENTRIES = 1 << 26


@dataclass(frozen=True)
class Factors:
    values: Array
    rows: Array  # B: each right singular vector times its value
    energy: float
    rest: float  # the energy that B lacks
    is_exact: bool
    dtype: Precision
    error: float  # bounds the arithmetic error of an energy beyond rank k

    def tail(self, rank: int) -> float:
        return self.rest + linalg.energy(self.values[rank:])


def factorise(share: Share, step: Survey) -> Factors:
    n, d = share.shape
    if min(n, d) == 0:
        return Factors(np.zeros(0), np.zeros((0, d)), 0.0, 0.0, True, np.float64, 0.0)
    side, count = min(n, d), min(step.directions, n, d)
    can_be_exact = side <= _EXACT_SIDE and side * d <= _DENSE_ENTRIES
    if can_be_exact and (step.exact or side <= 4 * count or n * d * side <= _CHEAP_FLOPS):
        return _exact(share, step.rank)
    for dtype, least_tail in ((share.precision(True), _SINGLE_TAIL), (np.float64, _SQUARED_TAIL)):
        factors = _randomized(share, count, step, dtype)
        if factors.tail(step.rank) > least_tail * factors.energy:
            return factors
        if factors.tail(step.rank) < _SQUARED_TAIL * factors.energy and dtype is np.float64:
            break
    return _unsquared(share, count, step)


def residual_of(share: Share, basis: Array, energy: float, kept: float) -> tuple[float, float]:
    """The energy outside `basis` and a bound on its error, given double-precision inputs."""
    n, d = share.shape
    if energy - kept > 1e-5 * energy or (share.shard.is_sparse and n * d > 1 << 30):
        return max(energy - kept, 0.0), _DOUBLE_ERROR * energy
    residual = share.residual(basis)
    return residual, _unsquared_error(energy, residual)


def _exact(share: Share, rank: int) -> Factors:
    n, d = share.shape
    if n >= d and n * d * d > _CHEAP_FLOPS:
        energies, vectors = np.linalg.eigh(add_up(share.map(lambda block, _: block.gram()), (d, d)))
        energy = float(energies.sum())
        if energies[: max(d - rank, 0)].sum() > _SQUARED_TAIL * energy:
            values = np.sqrt(energies[::-1].clip(0))
            rows = values[:, None] * vectors[:, ::-1].T
            return Factors(values, rows, energy, 0.0, True, np.float64, _DOUBLE_ERROR * energy)
    _, values, vectors = np.linalg.svd(share.triangle(), full_matrices=False)
    energy = linalg.energy(values)
    error = _unsquared_error(energy, linalg.energy(values[rank:]))
    return Factors(values, values[:, None] * vectors, energy, 0.0, True, np.float64, error)


def _randomized(share: Share, count: int, step: Survey, dtype: Precision) -> Factors:
    """Subspace iteration on G = A_t^T A_t, ending in Nystrom's B = (X G X^T)^(-1/2) X G."""
    energy = share.energy(dtype)
    image = _random_rows(share, count, step.seed, dtype)
    for _ in range(max(step.passes, 1)):
        basis = _whitener(image @ image.T, dtype) @ image
        image = share.gram_times(basis, dtype).astype(dtype, copy=False)
    rows = _whitener(basis @ image.T, dtype) @ image
    energies, turn = np.linalg.eigh((rows @ rows.T).astype(np.float64))
    values = np.sqrt(energies[::-1].clip(0))
    rest = max(energy - linalg.energy(values), 0.0)
    error = (_SINGLE_ERROR if dtype is np.float32 else _DOUBLE_ERROR) * energy
    return Factors(values, turn[:, ::-1].T.astype(dtype) @ rows, energy, rest, False, dtype, error)


def _unsquared(share: Share, count: int, step: Survey) -> Factors:
    """For tiny tails: the same iteration with each side orthonormalised in turn."""
    rows = _random_rows(share, count, step.seed, np.float64)
    for _ in range(max(step.passes, 1)):
        left = np.linalg.qr(share.times(linalg.orthonormalise(rows)))[0]
        rows = share.combine(left.T, None)
    _, values, vectors = np.linalg.svd(rows, full_matrices=False)
    energy = share.energy()
    rest, error = residual_of(share, vectors, energy, linalg.energy(values))
    error += _unsquared_error(energy, rest + linalg.energy(values[step.rank :]))
    return Factors(values, values[:, None] * vectors, energy, rest, False, np.float64, error)


def _random_rows(share: Share, count: int, seed: int, dtype: Precision) -> Array:
    """Random combinations of the share's rows."""
    scale = dtype(share.shape[0] ** -0.5)
    parts = share.map(
        lambda block, start: block.transposed_times(
            hashing.signs(seed, start + np.arange(block.shape[0]), count) * scale
        ),
        dtype,
    )
    return add_up(parts, (share.shape[1], count)).astype(dtype, copy=False).T


def _whitener(gram: Array, dtype: Precision) -> Array:
    """W with W gram W^T = I, less the directions that rounding has swamped."""
    gram = (gram + gram.T).astype(np.float64) / 2
    sizes = np.sqrt(np.diag(gram).clip(np.finfo(dtype).tiny))
    energies, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
    # A floor shrinks those directions, which keeps what is dropped semidefinite.
    floor = 30 * np.finfo(dtype).eps * max(energies[-1], 1)
    return np.asarray((vectors / np.sqrt(energies.clip(floor))).T / sizes, dtype)[::-1].copy()


def _unsquared_error(energy: float, tail: float) -> float:
    return float(2e-14 * (energy * tail) ** 0.5 + 1e-28 * energy)
