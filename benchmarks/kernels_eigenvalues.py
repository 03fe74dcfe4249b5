"""The worst error of any eigenvalue from `spsd` and RBF kernel PCA, refined and in one pass.

python -m benchmarks.kernels_eigenvalues DATA [--only matrices|kernels|features] [--seeds N]
"""

import warnings

import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.sparse.csgraph import laplacian
from sklearn.datasets import load_digits

import thinwire
from benchmarks import kernels_data, workloads
from benchmarks.publish import publish, table
from tests.support import semidefinite
from tests.support.matrices import CATALOGUE, TIES, spread
from thinwire.text import size

K = 10
MOST_ERROR, MOST_CENTRED_ERROR = 0.02, 0.05
FEATURE_COUNTS = (512, 2048)


def hard_cases():
    return {name: make(np.random.default_rng(0)) for name, make in (CATALOGUE | TIES).items()}


def real_matrices(data):
    def market(name):
        return sp.csr_array(scipy.io.mmread(data / "matrix_market" / f"{name}.mtx"), dtype=float)

    yield "494_bus", market("494_bus")
    yield "bcspwr10, Laplacian", sp.csr_array(laplacian(market("bcspwr10")))
    yield "Fashion-MNIST, covariance", np.cov(workloads.fashion_images()[:10_000].T)
    people = workloads.load("hapmap-rows", data).pooled()
    yield "HapMap 3, relationships", people @ people.T
    wines = kernels_data.read(data, "wine_white")[0][:2000]
    yield "2,000 raw wines, RBF kernel", semidefinite.rbf(wines)


def real_tables(data):
    """Each with whether it is scaled."""
    yield "digits", load_digits().data, True
    for name in ("wine_white", "abalone", "pendigits-test"):
        yield name, kernels_data.read(data, name)[0], True
    yield "3,000 of Fashion-MNIST", workloads.fashion_images()[:3000].astype(float), True
    yield "abalone, raw", kernels_data.read(data, "abalone")[0], False
    yield "2,000 wines, raw", kernels_data.read(data, "wine_white")[0][:2000], False


def worst(model, shards, truth, seeds):
    """The largest error, and the last run's report."""
    fits = (model.set_params(random_state=seed).fit(shards) for seed in range(seeds))
    return max(semidefinite.error(fit.eigenvalues_, truth) for fit in fits), model.run_


def by_partition(matrix, k, seeds, cancel=0.0):
    """Errors in one pass, by rows and as a sum; and the reports."""
    truth, is_sparse = semidefinite.top(matrix, k), sp.issparse(matrix)
    whole = matrix.toarray() if is_sparse else matrix
    rows, added = (
        thinwire.Shards(spread(whole, partition, sparse=is_sparse, cancel=cancel), partition)
        for partition in ("rows", "sum")
    )
    runs = [worst(thinwire.SPSDSketch(k, sketch="gaussian"), rows, truth, 1)]
    runs += [worst(thinwire.SPSDSketch(k), shards, truth, seeds) for shards in (rows, added)]
    return np.array([error for error, _ in runs]), [report for _, report in runs]


def percent(error):
    return f"{100 * error:.2f}%"


def matrices(data, seeds):
    lines, errors = [], []
    for name, case in hard_cases().items():
        for gram in semidefinite.grams(case):
            errors.append(by_partition(gram, case.k, seeds, case.cancel)[0])
            print(name, len(gram), errors[-1].round(5), flush=True)
    lines.append([f"worst of {len(errors)} hard matrices", *map(percent, np.max(errors, axis=0))])
    lines[-1] += ["-"] * 3
    for name, matrix in real_matrices(data):
        own, reports = by_partition(matrix, K, seeds)
        errors.append(own)
        lines.append([name, *map(percent, own), *(size(r.bytes.total) for r in reports)])
    ways = ("one pass, rows", "refined, rows", "refined, sum")
    headers = ("matrix", *ways, *(f"bytes: {way}" for way in ways))
    publish("kernels.md", "eigenvalues", f"{table(headers, lines)}\n\nWorst of {seeds} seeds.")
    if np.max(errors, axis=0)[1:].max() > MOST_ERROR:
        raise SystemExit(f"an eigenvalue is more than {MOST_ERROR:.0%} off")


def by_centring(rows, k, scale, seeds):
    """Errors of kernel PCA in one pass and refined, and of the refined kernel matrix."""
    kernel = semidefinite.rbf(kernels_data.standardised(rows) if scale else rows)
    plain, centred = (semidefinite.top(m, k) for m in (kernel, semidefinite.centred(kernel)))
    shards, params = thinwire.Shards(spread(rows, "rows")), {"kernel": "rbf", "scale": scale}
    runs = [
        worst(thinwire.KernelPCA(k, sketch="uniform", **params), shards, centred, 1),
        worst(thinwire.KernelPCA(k, **params), shards, centred, seeds),
        worst(thinwire.SPSDSketch(k, **params), shards, plain, seeds),
    ]
    return np.array([error for error, _ in runs]), [report for _, report in runs[1:]]


def kernels(data, seeds):
    lines, errors = [], []
    for name, case in hard_cases().items():
        own, reports = by_centring(case.matrix.astype(float), case.k, False, seeds)
        errors.append(own)
        print(name, own.round(4), [report.revealed_rows for report in reports], flush=True)
    lines.append([f"worst of {len(errors)} hard matrices", *map(percent, np.max(errors, axis=0))])
    lines[-1] += ["-"] * 4
    for name, rows, scale in real_tables(data):
        own, (pca, plain) = by_centring(rows, K, scale, seeds)
        errors.append(own)
        revealed = (f"{run.revealed_rows:,} of {len(rows):,}" for run in (pca, plain))
        sizes = size(pca.bytes.total), size(pca.shipping_bytes)
        lines.append([name, *map(percent, own), *revealed, *sizes])
        print(*lines[-1], flush=True)
    headers = ("rows", "PCA, one pass", "PCA, refined", "uncentred, refined", "landmarks, PCA")
    headers += ("landmarks, uncentred", "bytes, PCA", "shipping")
    publish("kernels.md", "landmarks", f"{table(headers, lines)}\n\nWorst of {seeds} seeds.")
    if np.any(np.max(errors, axis=0)[1:] > [MOST_CENTRED_ERROR, MOST_ERROR]):
        raise SystemExit("an eigenvalue is further off than promised")


def features(data, seeds):
    lines = []
    for name, rows, _ in list(real_tables(data))[:3]:
        kernel = semidefinite.rbf(kernels_data.standardised(rows))
        truth = semidefinite.top(semidefinite.centred(kernel), K)
        shards = thinwire.Shards(spread(rows, "rows"))
        for method in ("fourier", "fastfood"):
            model = thinwire.KernelPCA(K, kernel="rbf", features=method, scale=True)
            runs = [worst(model.set_params(size=e), shards, truth, seeds) for e in FEATURE_COUNTS]
            cells = (f"{error:.1%}, {size(report.bytes.total)}" for error, report in runs)
            lines.append([name, method, *cells])
            print(*lines[-1], flush=True)
    headers = ("rows", "features", *(f"E = {count}" for count in FEATURE_COUNTS))
    publish("kernels.md", "rbf-features", f"{table(headers, lines)}\n\nWorst of {seeds} seeds.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    workloads.run_parts({"matrices": matrices, "kernels": kernels, "features": features}, __doc__)
