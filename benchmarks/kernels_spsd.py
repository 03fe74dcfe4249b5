"""The errors of the four SPSD sketches on RBF kernels, over those of the best rank-k matrix.

python -m benchmarks.kernels_spsd DATA
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.sparse.linalg import eigsh
from sklearn.kernel_approximation import Nystroem
from sklearn.metrics.pairwise import rbf_kernel

import thinwire
from benchmarks import kernels_data
from benchmarks.publish import DOCS, publish, table

K = 20
SERVERS = 4
SIZES = (K, 2 * K, 4 * K, 8 * K, 16 * K)
HEADLINE = SIZES.index(8 * K)
CLOSE_RATIO = 1.25
LANCZOS_STEPS = 20
DATASETS = ("wine_white", "abalone")
NORMS = ("spectral", "Frobenius", "trace")
PEER = "scikit-learn Nystroem"
STYLES = {
    "uniform": {"color": "#0072b2", "marker": "o"},
    "leverage": {"color": "#e69f00", "marker": "^"},
    "gaussian": {"color": "#009e73", "marker": "s"},
    "srft": {"color": "#cc79a7", "marker": "x"},
    PEER: {"color": "#444444", "linestyle": "--"},
}


def seed_count(sketch, size):
    """Sampling varies more from seed to seed than mixing, and is cheaper to repeat."""
    if sketch in ("uniform", PEER) and size == SIZES[HEADLINE]:
        return 20
    return 1 if sketch in ("gaussian", "srft") else 3


class Oracle:
    """The whole kernel matrix. The Frobenius error is a small difference of large energies, so
    only the spectral norm makes do with single precision."""

    def __init__(self, rows, gamma):
        self.matrix = rbf_kernel(rows, gamma=gamma)
        self.matrix[self.matrix < 1e-15] = 0  # subnormal products are slow
        self.single = self.matrix.astype(np.float32)
        self.energy = np.vdot(self.matrix, self.matrix)
        basis = np.linalg.qr(eigsh(self.single, K + 1, v0=self._start())[1].astype(float))[0]
        following, *top = np.linalg.eigvalsh(basis.T @ self.matrix @ basis)
        tail = np.sqrt(self.energy - np.square(top).sum())
        self.best = np.array([following, tail, len(rows) - np.sum(top)])

    def ratios(self, values, vectors):
        """For a stack of approximations, each given by K eigenvalues and their vectors."""
        flat = vectors.reshape(-1, len(self.matrix))
        quotients = np.vecdot(flat, flat @ self.matrix).reshape(values.shape)
        frobenius = np.sqrt(self.energy + np.vecdot(values, values - 2 * quotients))
        trace = len(self.matrix) - values.sum(axis=1)
        return np.c_[self._spectral(values, vectors), frobenius, trace] / self.best

    def _spectral(self, values, vectors):
        """Lanczos on all the residuals in step, so that they share each pass over the matrix."""
        start = self._start()
        q = np.tile(start / np.linalg.norm(start), (len(values), 1))
        previous, beta = np.zeros_like(q), np.zeros(len(q))
        lower = np.zeros((len(q), LANCZOS_STEPS + 1, LANCZOS_STEPS))
        for step in range(LANCZOS_STEPS):
            loads = values * np.vecdot(vectors, q[:, None])
            image = self._times(q) - (loads[:, None] @ vectors)[:, 0] - beta[:, None] * previous
            alpha = lower[:, step, step] = np.vecdot(image, q)
            image -= alpha[:, None] * q
            beta = lower[:, step + 1, step] = np.linalg.norm(image, axis=1)
            previous, q = q, image / beta[:, None]
        return np.linalg.eigvalsh(lower[:, :-1], "L")[:, -1]

    def _times(self, rows):
        return np.where(abs(rows) < 1e-15, 0, rows).astype(np.float32) @ self.single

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
    cells = [(sketch, size) for sketch in STYLES for size in SIZES]
    runs = [(*cell, seed) for cell in cells for seed in range(seed_count(*cell))]
    pairs = [eigenpairs(rows, gamma, *run) for run in runs]
    ratios = Oracle(rows, gamma).ratios(*map(np.array, zip(*pairs, strict=True)))
    means = [ratios[[run[:2] == cell for run in runs]].mean(axis=0) for cell in cells]
    return dict(zip(STYLES, np.reshape(means, (len(STYLES), len(SIZES), -1)), strict=True))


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
        needed = next((s for s, r in zip(SIZES, worst, strict=True) if r <= CLOSE_RATIO), "more")
        rows.append([case, *(f"{ratios[sketch][HEADLINE, 1]:.3f}" for sketch in STYLES), needed])
    headers = ("kernel", *STYLES, f"first L tried with both mixing sketches within {CLOSE_RATIO}")
    method = (
        "Means of 3 seeds for the sampling sketches (20 for the two uniform ones in this table), "
        "and one seed for the mixing sketches."
    )
    publish("kernels.md", "spsd", f"{table(headers, rows)}\n\n{method}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds NAME/NAME.csv.gz for wine_white and abalone")
    folder, results = parser.parse_args().data, {}
    for name in DATASETS:
        rows = kernels_data.standardised(kernels_data.read(folder, name)[0])
        for label, gamma in ((f"1/{rows.shape[1]}", 1 / rows.shape[1]), ("1", 1.0)):
            ratios = results[f"{name}, gamma = {label}"] = measure(rows, gamma)
            print(name, label, {s: r[HEADLINE].round(3) for s, r in ratios.items()}, flush=True)
    plot(results)
    report(results)


if __name__ == "__main__":
    main()
