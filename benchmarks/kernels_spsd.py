"""The errors of the four SPSD sketches on RBF kernels, over those of the best rank-k matrix.

python -m benchmarks.kernels_spsd DATA
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.sparse.linalg import LinearOperator, eigsh
from sklearn.kernel_approximation import Nystroem
from sklearn.metrics.pairwise import rbf_kernel

import thinwire
from benchmarks.publish import DOCS, publish, table

K = 20
SERVERS = 4
SIZES = (K, 2 * K, 4 * K, 8 * K, 16 * K)
HEADLINE = SIZES.index(8 * K)
TARGET = 1.25
DATASETS = {"wine_white": range(11), "abalone": range(1, 8)}
NORMS = ("spectral", "Frobenius", "trace")
PEER = "scikit-learn Nystroem"
STYLES = {
    "uniform": {"color": "#0072b2", "marker": "o"},
    "leverage": {"color": "#e69f00", "marker": "^"},
    "gaussian": {"color": "#009e73", "marker": "s"},
    "srft": {"color": "#cc79a7", "marker": "x"},
    PEER: {"color": "#444444", "linestyle": "--"},
}
# Sampling varies more from seed to seed than mixing, and is cheaper to repeat.
SEEDS = {"uniform": 5, PEER: 5, "leverage": 3, "gaussian": 2, "srft": 2}


class Oracle:
    """The whole kernel matrix, in single precision, which is plenty for three digits."""

    def __init__(self, rows, gamma):
        self.matrix = rbf_kernel(rows, gamma=gamma).astype(np.float32)
        self.matrix[self.matrix < 1e-15] = 0  # subnormal products are slow
        self.energy = sum(float(row @ row) for row in map(np.float64, self.matrix))
        values = eigsh(self.matrix, K + 1, return_eigenvectors=False, v0=self._start())
        following, *top = np.sort(values.astype(np.float64))
        tail = np.sqrt(self.energy - np.square(top).sum())
        self.best = np.array([following, tail, len(rows) - np.sum(top)])

    def ratios(self, values, vectors):
        single = vectors.astype(np.float32)
        rest = LinearOperator(
            self.matrix.shape,
            lambda x: self.matrix @ x.astype(np.float32) - values * (vectors @ x) @ vectors,
            dtype=float,
        )
        spectral = eigsh(rest, 1, tol=0.01, ncv=10, v0=self._start(), return_eigenvectors=False)[0]
        quotients = np.vecdot(vectors, single @ self.matrix)
        frobenius = np.sqrt(self.energy - 2 * values @ quotients + values @ values)
        return np.array([spectral, frobenius, len(self.matrix) - values.sum()]) / self.best

    def _start(self):
        return np.random.default_rng(0).standard_normal(len(self.matrix))


def eigenpairs(rows, gamma, sketch, size, seed):
    if sketch == PEER:
        factor = Nystroem(gamma=gamma, n_components=size, random_state=seed).fit_transform(rows)
        values, vectors = np.linalg.eigh(factor.T @ factor)
        return values[-K:], (factor @ vectors[:, -K:] / np.sqrt(values[-K:])).T
    model = thinwire.SPSDSketch(
        K, sketch=sketch, size=size, kernel="rbf", gamma=gamma, random_state=seed
    ).fit(thinwire.Shards(np.array_split(rows, SERVERS)))
    return model.eigenvalues_, model.components_


def measure(rows, gamma):
    """For each sketch, the mean ratios shaped (sizes, norms)."""
    oracle = Oracle(rows, gamma)

    def mean(sketch, size):
        pairs = (eigenpairs(rows, gamma, sketch, size, seed) for seed in range(SEEDS[sketch]))
        return np.mean([oracle.ratios(*pair) for pair in pairs], axis=0)

    return {sketch: np.array([mean(sketch, size) for size in SIZES]) for sketch in STYLES}


def plot(results):
    figure = Figure(figsize=(9.5, 2.5 * len(results)), layout="constrained")
    grid = figure.subplots(len(results), len(NORMS), sharex=True, squeeze=False)
    for row, (case, ratios) in zip(grid, results.items(), strict=True):
        row[0].set_ylabel(f"{case}\nerror / best rank {K}")
        for index, axes in enumerate(row):
            for sketch, style in STYLES.items():
                axes.plot(SIZES, ratios[sketch][:, index], label=sketch, markersize=4, **style)
            axes.set_xscale("log", base=2)
            axes.set_xticks(SIZES, map(str, SIZES))
            axes.set_ylim(bottom=1)
            axes.grid(alpha=0.3)
    for top, bottom, norm in zip(grid[0], grid[-1], NORMS, strict=True):
        top.set_title(f"{norm} norm")
        bottom.set_xlabel("sketch size L")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=len(STYLES))
    (DOCS / "images").mkdir(exist_ok=True)
    figure.savefig(DOCS / "images" / "spsd-errors.png", dpi=100)


def report(results):
    rows = []
    for case, ratios in results.items():
        worst = np.maximum(ratios["gaussian"], ratios["srft"])[:, 1]
        needed = next((s for s, r in zip(SIZES, worst, strict=True) if r <= TARGET), "more")
        rows.append([case, *(f"{ratios[sketch][HEADLINE, 1]:.3f}" for sketch in STYLES), needed])
    headers = ("kernel", *STYLES, f"first L tried with both mixing sketches within {TARGET}")
    publish("kernels.md", "spsd", table(headers, rows))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds NAME/NAME.csv.gz for wine_white and abalone")
    folder, results = parser.parse_args().data, {}
    for name, columns in DATASETS.items():
        rows = np.loadtxt(
            folder / name / f"{name}.csv.gz", delimiter=",", skiprows=1, usecols=columns
        )
        rows = (rows - rows.mean(axis=0)) / rows.std(axis=0, ddof=1)
        for label, gamma in ((f"1/{len(columns)}", 1 / len(columns)), ("1", 1.0)):
            results[f"{name}, gamma = {label}"] = measure(rows, gamma)
            print(f"measured {name}, gamma = {label}", flush=True)
    plot(results)
    report(results)


if __name__ == "__main__":
    main()
