"""A catalogue of hard matrices, ways to spread them over sites, and the dense oracle."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp


@dataclass
class Case:
    matrix: np.ndarray
    k: int
    centre: bool = False
    sparse: bool = False
    cancel: float = 0.0  # shares of a sum are this many times larger than it


def with_spectrum(rng, n, d, values):
    left = np.linalg.qr(rng.standard_normal((n, len(values))))[0]
    right = np.linalg.qr(rng.standard_normal((d, len(values))))[0]
    return (left * values) @ right.T


def power_law(rng):
    return Case(with_spectrum(rng, 2400, 150, np.arange(1, 151) ** -0.7) + 0.01, 4, centre=True)


def fast_decay(rng):
    return Case(with_spectrum(rng, 1500, 100, 0.5 ** np.arange(40)), 5)


def flat(rng):
    return Case(np.diag(np.r_[[2.0] * 5, [1.0] * 495]), 5, sparse=True)


def spikes_in_noise(rng):
    """Just enough signal that returning anything misses eps = 0.1."""
    return Case(with_spectrum(rng, 1600, 200, np.r_[[3.5] * 3, [1.0] * 197]), 3)


def near_tie(rng):
    """The whole tail is one value, 8% below the k-th."""
    return Case(with_spectrum(rng, 3000, 60, np.r_[3, 1.08, 1, [1e-3] * 20]), 2)


def exact_low_rank(rng):
    whole = rng.integers(-9, 10, (900, 3)) @ rng.integers(-9, 10, (3, 120))
    return Case(whole, 3)


def rank_below_k(rng):
    return Case(with_spectrum(rng, 700, 90, [5, 1]), 4, centre=True)


def tiny_tail(rng):
    return Case(with_spectrum(rng, 900, 110, np.r_[1, 0.1, 1e-3, [1e-9] * 60]), 3)


def wild_columns(rng):
    return Case(rng.standard_normal((1200, 80)) * np.logspace(6, -6, 80), 12, centre=True)


def decoys(rng):
    """The global top direction is nowhere near the top at any of four sites."""
    blocks = []
    for site in range(4):
        block = np.zeros((21, 161))
        block[0, 0] = 2.9
        block[np.arange(1, 21), 1 + 40 * site + np.arange(20)] = np.r_[[3.0] * 6, [0.5] * 14]
        blocks.append(block)
    return Case(np.concatenate(blocks), 1, sparse=True)


def coherent(rng):
    """A few rows hold the top directions."""
    matrix = 0.05 * rng.standard_normal((2000, 100))
    matrix[rng.choice(2000, 6, replace=False)] += rng.standard_normal((6, 100)) * 2
    return Case(matrix, 4)


def large_means(rng):
    signal = with_spectrum(rng, 1000, 70, 30 * 0.8 ** np.arange(70))
    return Case(signal + 1e8 * rng.uniform(1, 2, 70), 3, centre=True)


def cancelling_shares(rng):
    return Case(with_spectrum(rng, 1000, 80, 0.85 ** np.arange(80)), 3, centre=True, cancel=1e6)


def sparse_counts(rng):
    rates = np.outer(rng.pareto(2, 1500), 1 / np.arange(1, 401))
    return Case(rng.poisson(rates[:, rng.permutation(400)]), 5, centre=True, sparse=True)


def wide(rng):
    return Case(with_spectrum(rng, 60, 1500, np.arange(1, 61) ** -0.8), 3, centre=True)


def unlike_sites(rng):
    """Each site's rows lie in its own plane, so no site has any tail."""
    return Case(np.concatenate([with_spectrum(rng, 200, 90, [4 + n, 2 + n]) for n in range(4)]), 3)


CATALOGUE = {
    make.__name__: make
    for make in (
        power_law,
        fast_decay,
        flat,
        spikes_in_noise,
        near_tie,
        exact_low_rank,
        rank_below_k,
        tiny_tail,
        wild_columns,
        decoys,
        coherent,
        large_means,
        cancelling_shares,
        sparse_counts,
        wide,
        unlike_sites,
    )
}


def _above_a_decay(rng, top, k):
    return Case(with_spectrum(rng, 900, 120, np.r_[top, 1.5 * 0.9 ** np.arange(80)]), k)


TIES = {
    "tie_inside": lambda rng: _above_a_decay(rng, [5, 3, 3, 2], 4),
    "tie_across_k": lambda rng: _above_a_decay(rng, [5, 3, 2, 2, 2], 4),
    "narrow_gaps": lambda rng: _above_a_decay(rng, [5, 3, 2.9997, 2, 1.998], 4),
    "narrow_gap_at_k": lambda rng: _above_a_decay(rng, [5, 3, 2, 1.99998], 3),
}


def large_spikes_in_noise(rng):
    """Just enough signal that returning anything misses eps = 0.2."""
    return Case(with_spectrum(rng, 1100, 800, np.r_[[10.0] * 3, [1.0] * 797]), 3)


def large_power_law(rng):
    return Case(with_spectrum(rng, 800, 1100, np.arange(1, 801) ** -0.7) + 0.01, 3, centre=True)


def large_near_tie(rng):
    """Nearly all the tail is one value, and taking it for the k-th misses eps = 0.2.

    It is tall because `power` lengthens its sketch at a near tie, and sparse so that no presketch
    makes it short again.
    """
    matrix = np.zeros((4000, 600))
    block = np.ix_(rng.choice(4000, 300, replace=False), rng.choice(600, 200, replace=False))
    matrix[block] = with_spectrum(rng, 300, 200, np.r_[3, 1.15, 1, [1e-3] * 20])
    return Case(matrix, 2, sparse=True)


def large_coherent(rng):
    """Single entries hold the top directions, so a sketch of either side could merge them."""
    matrix = rng.standard_normal((1100, 800)) * (rng.random((1100, 800)) < 0.01) / 10
    matrix[rng.choice(1100, 6, replace=False), rng.choice(800, 6, replace=False)] = range(7, 13)
    return Case(matrix, 3, sparse=True)


# Both sides of these are longer than any protocol's sketch at eps = 0.2.
LARGE = {
    make.__name__: make
    for make in (large_spikes_in_noise, large_power_law, large_near_tie, large_coherent)
}


def spread(matrix, partition, sites=4, rng=None, sparse=False, cancel=0.0):
    if partition == "sum":
        rng = rng or np.random.default_rng(0)
        owners = rng.integers(sites, size=matrix.shape)
        pieces = [np.where(owners == site, matrix, 0) for site in range(sites)]
        if cancel:
            mask = cancel * matrix.std() * rng.standard_normal(matrix.shape)
            pieces[0], pieces[1] = pieces[0] + mask, pieces[1] - mask
    else:
        pieces = np.array_split(matrix, sites, axis=int(partition == "columns"))
    return [sp.csr_array(piece) for piece in pieces] if sparse else pieces


def purchases(rng, n, d):
    """Counts for customers of four tastes and very unequal appetites."""
    tastes = rng.gamma(0.3, size=(n, 4)) @ rng.gamma(0.3, size=(4, d))
    return rng.poisson(tastes * rng.lognormal(0, 1, (n, 1)))


def dealt(counts, sites=4):
    """Shares of a sum, in which each unit of each count went to a random site."""
    shares = np.random.default_rng(0).multinomial(counts, np.full(sites, 1 / sites))
    return list(np.moveaxis(shares, -1, 0).copy())


class Oracle:
    """A dense SVD of the pooled matrix."""

    def __init__(self, matrix, k, centre=False, scale=False):
        matrix = np.asarray(matrix, float)
        deviations = matrix.std(axis=0, ddof=1) if scale else 1
        if centre:
            matrix = matrix - matrix.mean(axis=0)
            matrix -= matrix.mean(axis=0)
        self.matrix = matrix / deviations
        _, self.values, self.components = np.linalg.svd(self.matrix, full_matrices=False)
        self.best = np.sum(self.values[k:] ** 2)
        self.floor = 1e-24 * np.sum(self.values**2)

    def residual(self, components):
        return np.sum((self.matrix - self.matrix @ components.T @ components) ** 2)

    def ratio(self, components):
        """Both sides are lifted to the arithmetic's floor, for matrices of exactly low rank."""
        return max(self.residual(components), self.floor) / max(self.best, self.floor)

    def angles(self, components, tied=()):
        """In degrees, to each true component; for one named as tied, to the span of its equals."""
        sines, blur = [], 1e-12 * self.values[0]
        for index, component in enumerate(components):
            span = self.components[[index]]
            if any(index in group for group in tied):
                value = self.values[index]
                span = self.components[np.abs(self.values - value) <= 1e-5 * value + blur]
            missed = np.linalg.norm(component - component @ span.T @ span)
            sines.append(0 if self.values[index] <= blur else min(missed, 1))
        return np.degrees(np.arcsin(sines))
