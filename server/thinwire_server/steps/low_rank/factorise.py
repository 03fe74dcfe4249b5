"""The leading singular directions of one share, by the cheapest method that is accurate enough.

Every method returns B = Q^T A_t for some orthonormal Q, so that A_t^T A_t - B^T B is positive
semidefinite. The bounds on the ratio rest on that.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from thinwire_common.arrays import Array, Precision
from thinwire_common.numerics import hashing, linalg
from thinwire_common.v1.core_steps_pb2 import Survey
from thinwire_data.centred import Centred, centred
from thinwire_data.share import Share, add_up

# The fraction of the energy that must lie beyond rank k for a method's rounding not to matter.
_SINGLE_TAIL = 3e-3
_SQUARED_TAIL = 1e-7
_SINGLE_ERROR = 3e-6
_DOUBLE_ERROR = 1e-13

_CHEAP_FLOPS = 1e8
_EXACT_SIDE = 4096
_DENSE_ENTRIES = 1 << 26
_PRESKETCH_ENTRIES = 1 << 24


@dataclass(frozen=True)
class Factors:
    values: Array
    rows: Array  # B: each right singular vector times its value
    energy: float
    rest: float  # the energy that B lacks
    dtype: Precision
    error: float  # bounds the arithmetic error of an energy beyond rank k
    # (A_t^T A_t - B^T B) / energy, applied to Gaussian probes. None if nothing is left out.
    unseen: Array | None = None

    @property
    def is_exact(self) -> bool:
        return self.unseen is None

    def tail(self, rank: int) -> float:
        return self.rest + linalg.energy(self.values[rank:])


def factorise(share: Share, step: Survey, probes: Callable[[], Array]) -> Factors:
    n, d = share.shape
    if min(n, d) == 0:
        return Factors(np.zeros(0), np.zeros((0, d)), 0.0, 0.0, np.float64, 0.0)
    side, count = min(n, d), min(step.directions, n, d)
    can_be_exact = side <= _EXACT_SIDE and side * d <= _DENSE_ENTRIES
    if can_be_exact and (step.exact or side <= 4 * count or n * d * side <= _CHEAP_FLOPS):
        return _exact(share, step.rank)
    for dtype in dict.fromkeys([share.precision(True), np.float64]):
        factors = _randomized(share, count, step, probes(), dtype)
        least_tail = _SINGLE_TAIL if dtype is np.float32 else _SQUARED_TAIL
        if factors.tail(step.rank) > least_tail * factors.energy:
            return factors
    return _unsquared(share, count, step, probes().astype(np.float64))


def residual_of(share: Share, basis: Array, energy: float, kept: float) -> tuple[float, float]:
    """The energy outside `basis` and a bound on its error, given double-precision inputs."""
    n, d = share.shape
    if energy - kept > 1e-5 * energy or (share.shard.is_sparse and n * d > 1 << 30):
        return max(energy - kept, 0.0), _DOUBLE_ERROR * energy
    residual = share.residual(basis)
    return residual, _unsquared_error(energy, residual)


def _exact(share: Share, rank: int) -> Factors:
    n, d = share.shape
    if n * d * min(n, d) > _CHEAP_FLOPS and (factors := _by_gram_matrix(share, rank)):
        return factors
    _, values, vectors = np.linalg.svd(share.triangle(), full_matrices=False)
    energy = linalg.energy(values)
    error = _unsquared_error(energy, linalg.energy(values[rank:]))
    return Factors(values, values[:, None] * vectors, energy, 0.0, np.float64, error)


def _by_gram_matrix(share: Share, rank: int) -> Factors | None:
    """On the share's short side. None if squaring would drown the energy beyond `rank`."""
    n, d = share.shape
    wide = share.explicit() if n < d else None
    energies, vectors = np.linalg.eigh(share.gram() if wide is None else wide @ wide.T)
    energy = float(energies.sum())
    if not energies[: max(len(energies) - rank, 0)].sum() > _SQUARED_TAIL * energy:
        return None
    values, vectors = np.sqrt(energies[::-1].clip(0)), vectors[:, ::-1].T
    rows = values[:, None] * vectors if wide is None else vectors @ wide
    return Factors(values, rows, energy, 0.0, np.float64, _DOUBLE_ERROR * energy)


def _randomized(share: Share, count: int, step: Survey, probes: Array, dtype: Precision) -> Factors:
    n, d = share.shape
    if (
        not share.shard.is_sparse
        and 0 < 4 * step.fold_rows <= n
        and step.fold_rows * d <= _PRESKETCH_ENTRIES
    ):
        presketch = centred(_presketch(share, step, dtype), None, None, dtype)
        image = presketch.transposed_times(_signs(step.seed, 0, presketch.shape[0], count, dtype)).T
        for _ in range(max(step.passes - 1, 1)):
            image = presketch.gram_times(_whitened(image, share).T)[1].T[:count]
        factors = _nystrom(share, image, probes)
        if not _missed_a_direction(factors):
            return factors
    image = _random_rows(share, count, step.seed, dtype)
    for _ in range(step.passes - 1):
        image = share.gram_times(_whitened(image, share), dtype)[:count].astype(dtype, copy=False)
    return _nystrom(share, image, probes)


def _nystrom(share: Share, guess: Array, drawn: Array) -> Factors:
    """One pass: B = (X G X^T)^(-1/2) X G for G = A_t^T A_t, and the probes' images beside it."""
    dtype, count = guess.dtype.type, len(guess)
    vectors = _whitened(guess, share, spare=len(drawn))
    basis, probes = vectors[:count], vectors[count : count + len(drawn)]
    probes[:] = drawn
    images = share.gram_times(vectors, dtype).astype(dtype, copy=False)
    image, probed = images[:count], images[count : count + len(probes)]
    rows = _whitener(basis @ image.T, dtype) @ image
    energies, turn = np.linalg.eigh((rows @ rows.T).astype(np.float64))
    values, rows = np.sqrt(energies[::-1].clip(0)), turn[:, ::-1].T.astype(dtype) @ rows
    energy = share.energy(dtype)
    rest = max(energy - linalg.energy(values), 0.0)
    error = (_SINGLE_ERROR if dtype is np.float32 else _DOUBLE_ERROR) * energy
    return Factors(values, rows, energy, rest, dtype, error, _unseen(probes, probed, rows, energy))


def _unsquared(share: Share, count: int, step: Survey, probes: Array) -> Factors:
    """For tiny tails: subspace iteration with each side orthonormalised in turn."""
    rows = _random_rows(share, count, step.seed, np.float64)
    for _ in range(max(step.passes, 1)):
        left = np.linalg.qr(share.times(linalg.orthonormalise(rows)))[0]
        rows = share.combine(left.T, None)
    _, values, vectors = np.linalg.svd(rows, full_matrices=False)
    energy = share.energy()
    rest, error = residual_of(share, vectors, energy, linalg.energy(values))
    error += _unsquared_error(energy, rest + linalg.energy(values[step.rank :]))
    unseen = _unseen(probes, share.gram_times(probes), rows, energy)
    return Factors(values, values[:, None] * vectors, energy, rest, np.float64, error, unseen)


def _unseen(probes: Array, images: Array, rows: Array, energy: float) -> Array:
    unseen = (rows.T @ (rows @ probes.T)).T  # in the images' memory order
    np.subtract(images, unseen, out=unseen)
    return np.asarray(np.divide(unseen, energy or 1, out=unseen))


def _missed_a_direction(factors: Factors) -> bool:
    """Two heavy rows that the presketch added together leave one large eigenvalue behind."""
    assert factors.unseen is not None
    squares = np.linalg.svd(factors.unseen, compute_uv=False).astype(np.float64) ** 2
    last = factors.values[-1] ** 2 / (factors.energy or 1)
    return bool(squares[0] > 4 * np.median(squares) + 4 * len(squares) * last**2)


def _presketch(share: Share, step: Survey, dtype: Precision) -> Array:
    """A CountSketch that reads the rows in order: stretches of them, each turned round by a random
    number of places, are added up with random signs. Two rows meet no more often than by chance."""
    stretches, seed = share.shape[0] // step.fold_rows, step.seed

    def work(block: Centred, start: int) -> Array:
        count = block.shape[0]
        height = -(-count // stretches)
        words = hashing.words(seed, start + np.arange(count))[:, 0]
        turns = (words[::height] >> np.uint64(32)).astype(np.int64)
        rows = (np.arange(height)[:, None] + turns) % height + height * np.arange(len(turns))
        ends = np.append(0, np.cumsum(np.count_nonzero(rows < count, axis=1)))
        rows = rows[rows < count]
        signs = (1 - 2 * (words.astype(np.int8) & 1)).astype(dtype)
        return block.gathered(sp.csr_array((signs[rows], rows, ends), (height, count)))

    parts = list(share.map(work, dtype))
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _random_rows(share: Share, count: int, seed: int, dtype: Precision) -> Array:
    """Random combinations of the share's rows."""
    parts = share.map(
        lambda block, start: block.transposed_times(
            _signs(seed, start, block.shape[0], count, dtype)
        ),
        dtype,
    )
    return add_up(parts, (share.shape[1], count)).astype(dtype, copy=False).T


def _signs(seed: int, start: int, rows: int, count: int, dtype: Precision) -> Array:
    return hashing.signs(hashing.derive(seed, "start"), start + np.arange(rows), count).astype(
        dtype
    )


def _whitened(rows: Array, share: Share, spare: int = 0) -> Array:
    """Nearly orthonormal rows with the same span, then at least `spare` rows of zeros."""
    with np.errstate(over="ignore", invalid="ignore"):
        gram = rows @ rows.T
    if not 1 < gram.diagonal().max() < 1e30:  # small entries would vanish, or large ones overflow
        rows = rows / (np.abs(rows).max() or 1)
        gram = rows @ rows.T
    vectors = share.room_for(len(rows) + spare, rows.dtype.type)
    whitener = linalg.pad_rows(_whitener(gram, rows.dtype.type), len(vectors))
    np.matmul(rows.T, whitener.T, out=vectors.T)
    return vectors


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
