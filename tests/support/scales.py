"""Seeded matrices with a wide range of scales, and an oracle that keeps their small values."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from tests.support.matrices import with_spectrum
from thinwire_common.v1.low_rank_pb2 import LowRankTask

PARTITIONS = ("rows", "columns", "sum")
MOST_ROUNDS = 250
GOALS = (
    {"eps": 0.01, "angle": 1},
    {"eps": 0.01, "angle": 1},
    {"eps": 0.01, "angle": 0.05},
    {"eps": 0.01},
    {"eps": 0.001},
    {"eps": 0, "angle": 1},
)
# Narrow, tall, square and wide: the last two are beyond every direct route.
_SHAPES = ((600, 12), (400, 60), (900, 150), (240, 240), (90, 700))
# From this seed on, the spectra have values that are nearly tied.
_FIRST_CLUSTERED_SEED = 350
# Singular values that agree to this part of themselves may be called tied.
_TIE = 1e-5
# Below this part of the first, a singular value may be only the rounding of the entries.
_NOTHING = 1e-11
_CONSTANT = 8 * np.finfo(float).eps


@dataclass
class Draw:
    pieces: list[np.ndarray]
    partition: str
    task: LowRankTask
    story: str


def decaying(rng, n, d):
    return rng.standard_normal((n, d)) / np.arange(1, d + 1) ** 0.7


def dealt(rng, matrix, sites):
    """Each entry at a random site."""
    owners = rng.integers(sites, size=matrix.shape)
    return [np.where(owners == site, matrix, 0) for site in range(sites)]


def draw(seed, partition):
    """The matrix and the task depend on the seed alone."""
    rng = np.random.default_rng(seed)
    n, d = _SHAPES[rng.integers(len(_SHAPES))]
    k, sites = int(rng.integers(1, min(d, 16) + 1)), int(rng.integers(3, 6))
    spectrum = _SPECTRA[rng.integers(len(_SPECTRA))]
    if seed >= _FIRST_CLUSTERED_SEED:
        spectrum = (_near_plateau, _tight_cluster)[seed % 2]
    matrix, words = spectrum(rng, n, d), [f"{n} x {d}", f"k = {k}", spectrum.__name__]
    for index in rng.choice(len(_DISTORTIONS), rng.integers(3), replace=False):
        distort, power = _DISTORTIONS[index], rng.uniform(1, 13)
        distort(rng, matrix, 10**power, sites)
        words.append(f"{distort.__name__} 1e{power:.1f}")
    matrix *= 10 ** rng.uniform(-20, 20) if rng.random() < 0.2 else 1
    goal, centre = GOALS[rng.integers(len(GOALS))], bool(rng.random() < 0.7)
    task = LowRankTask(centre=centre, scale=bool(rng.random() < 0.1), k=k, **goal)
    words += [str(goal), "pca" if centre else "svd", *["scaled"] * task.scale]
    if partition != "sum":
        pieces = np.array_split(matrix, sites, axis=int(partition == "columns"))
        return Draw(pieces, partition, task, ", ".join(words))
    pieces = dealt(rng, matrix, sites)
    if rng.random() < 0.25:
        power = rng.uniform(1, 13)
        noise = 10**power * np.median(np.abs(matrix)) * rng.standard_normal(matrix.shape)
        pieces[0], pieces[1] = pieces[0] + noise, pieces[1] - noise
        words.append(f"cancelling 1e{power:.1f}")
    return Draw(pieces, partition, task, ", ".join(words))


def _rotated(rng, n, d):
    return with_spectrum(rng, n, d, np.arange(1, min(n, d) + 1) ** -rng.uniform(0.3, 1.5))


def _steep(rng, n, d):
    return with_spectrum(rng, n, d, 10 ** (-rng.uniform(0.1, 1.2) * np.arange(min(n, d, 40))))


def _exponentials(rng, n, d):
    return np.exp(-np.outer(rng.uniform(0.1, 10, n), np.linspace(0, 1, d)))


def _spikes_in_noise(rng, n, d):
    spikes = np.sqrt(n + d) * 10 ** rng.uniform(0, 4, rng.integers(1, 6))
    return with_spectrum(rng, n, d, spikes) + rng.standard_normal((n, d))


def _plateaus(rng, n, d):
    levels = np.sort(10 ** rng.uniform(-1.5, 0, 3))[::-1]
    return with_spectrum(rng, n, d, np.repeat(levels, [*rng.integers(1, 5, 2), d])[: min(n, d)])


def _near_plateau(rng, n, d):
    return _with_cluster(rng, n, d, np.arange(rng.integers(3, min(n, d))) == 0)


def _tight_cluster(rng, n, d):
    return _with_cluster(rng, n, d, rng.random(rng.integers(3, min(n, d))))


def _with_cluster(rng, n, d, heights):
    """A few large values, then some that lie a little above 1, by these `heights`, then a slope."""
    top, cluster = 10 ** rng.uniform(0.05, 1, rng.integers(8)), 10 ** rng.uniform(-7, -2) * heights
    values = np.sort(np.r_[top, 1 + cluster, np.linspace(0.97, 0.01, d)])[::-1]
    return with_spectrum(rng, n, d, values[: min(n, d)])


def _low_rank(rng, n, d):
    return with_spectrum(rng, n, d, 10 ** rng.uniform(-2, 0, rng.integers(1, 9)))


def _columns(rng, matrix, size, _):
    matrix[:, rng.choice(matrix.shape[1], rng.integers(1, 4), replace=False)] *= size


def _graded_columns(rng, matrix, size, _):
    matrix *= size ** rng.random(matrix.shape[1])


def _rows(rng, matrix, size, _):
    matrix[rng.choice(len(matrix), rng.integers(1, 4), replace=False)] *= size


def _site(rng, matrix, size, sites):
    np.array_split(matrix, sites, axis=rng.integers(2))[rng.integers(sites)][...] *= size


def _means(rng, matrix, size, _):
    matrix += size * np.median(np.abs(matrix)) * rng.uniform(1, 2, matrix.shape[1])


def _cell(rng, matrix, size, _):
    matrix[tuple(rng.integers(matrix.shape))] = size * np.median(np.abs(matrix))


def _timestamps(rng, matrix, size, _):
    matrix[:, -1] = size * np.median(np.abs(matrix)) * (57 + rng.random(len(matrix)))


_SPECTRA = (decaying, _rotated, _steep, _exponentials, _spikes_in_noise, _low_rank, _plateaus)
_DISTORTIONS = (_columns, _graded_columns, _rows, _site, _means, _cell, _timestamps)


class Truth:
    """Pools and centres without losing digits, and takes a Jacobi SVD, which keeps small values
    beside large rows and columns."""

    def __init__(self, pieces, partition, task):
        if partition == "sum":
            high, low = _added(pieces)
        else:
            high = np.concatenate(pieces, int(partition == "columns"), dtype=float)
            low = 0 * high
        centred = (high - high.mean(axis=0)) + low
        centred -= centred.mean(axis=0)
        matrix = centred if task.centre else high + low
        deviations = centred.std(axis=0, ddof=1) if task.scale else np.ones(high.shape[1])
        if task.scale:  # a column that varies only in its last digits counts as constant
            is_constant = deviations <= _CONSTANT * np.abs(high.mean(axis=0))
            deviations[is_constant] = 1
            centred[:, is_constant] = 0
        self.matrix = matrix / deviations
        self.values, self.components = _jacobi_svd(self.matrix)
        self.k = task.k
        self.rank = self._rank(np.abs(high) / deviations)

    def angles(self, components, tied=()):
        """In degrees, to each true component; for one named as tied, to the span of its equals."""
        sines = []
        for index, component in enumerate(components):
            span, value = self.components[[index]], self.values[index]
            if any(index in group for group in tied):
                span = self.components[np.abs(self.values - value) <= _TIE * value]
            missed = np.linalg.norm(component - component @ span.T @ span)
            if index >= self.rank:  # any direction of the null space will do
                missed = np.linalg.norm(self.components[: self.rank] @ component)
            sines.append(min(missed, 1))
        return np.degrees(np.arcsin(sines))

    def excess(self, components):
        """The residual's part above the best. It is 0 if both are only the entries' rounding."""
        inside = self.components @ components.T
        outside = np.square(self.components - inside @ components).sum(axis=1)
        residual, best = self.values**2 @ outside, np.sum(self.values[self.k :] ** 2)
        if self.k >= self.rank or not best:
            return 0.0 if residual <= (10 * _NOTHING * self.values[0]) ** 2 else np.inf
        return residual / best - 1

    def _rank(self, sizes):
        """It is low if the values end in a cliff, and all beyond that is in the last digits of the
        entries, whose `sizes` are given."""
        rank = int(np.sum(self.values > _NOTHING * self.values[0]))
        top = self.components[:rank]
        rest = np.abs(self.matrix - self.matrix @ top.T @ top)
        is_cliff = not rank or self.values[rank - 1] > 100 * _NOTHING * self.values[0]
        is_rounding = np.mean((rest > 1e-8 * sizes) & (sizes > 0)) < 0.05
        return rank if is_cliff and is_rounding else len(self.values)


def _added(pieces):
    """The sum, and what rounding it lost: Knuth's two-sum."""
    high, low = np.zeros((2, *pieces[0].shape))
    for piece in pieces:
        total = high + piece
        taken = total - high
        high, low = total, low + (high - (total - taken)) + (piece - taken)
    return high, low


def _jacobi_svd(matrix):
    is_wide = matrix.shape[0] < matrix.shape[1]
    values, left, right, work, _, info = lapack.dgejsv(matrix.T if is_wide else matrix, joba=2)
    assert not info
    return values * work[0] / work[1], (left if is_wide else right).T


def assert_claims_hold(result, task, truth, story=""):
    report, components = result.run, result.arrays["components"]
    angles = truth.angles(components, report.tied)
    assert len(report.rounds) <= MOST_ROUNDS, story
    if report.angle_reached:
        assert angles.max() <= 1.5 * task.angle, story
    if report.eps_reached:
        assert truth.excess(components) <= max(1.5 * task.eps, 1e-6), story
    for index in (index for group in report.tied for index in group[:-1]):
        upper, lower = np.append(truth.values, 0)[index : index + 2]
        assert index >= truth.rank or upper - lower <= _TIE * upper, story
