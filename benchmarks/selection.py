"""Figures for docs/benchmarks/selection.md. Only `timing` needs a quiet machine.

python -m benchmarks.selection synthetic|robust|growth|timing|nmf|cx|kmeans ...
python -m benchmarks.selection separable|general|wide --data DATA
"""

import argparse
import itertools
import time
import tracemalloc
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np

from benchmarks import workloads
from benchmarks.publish import publish, table
from benchmarks.selection_data import (
    counts,
    largest_columns_error,
    separable,
    synthetic,
    synthetic_error,
)
from thinwire.inputs.shards import Shards
from thinwire.selection.css import ColumnSubsetSelection
from thinwire.selection.factors import CX, SeparableNMF
from thinwire.selection.kmeans import KMeans
from thinwire.selection.nmf import NMF
from thinwire_common.arrays import Array, Block, dense
from thinwire_common.methods.subsets.regression import Regression
from thinwire_data.prepare.blocks import gathered
from thinwire_data.readers.load import read_table
from thinwire_data.readers.options import ReadOptions
from thinwire_data.shard import source_of

RANKS = (10, 30, 50, 70, 90, 110)
# The streaming results of Jiang, Li, Li, Mahankali and Woodruff (ICML 2021).
PUBLISHED = {
    "greedy": (0.024, 0.016, 0.017, 0.016, 0.021, 0.020),
    "regular": (0.115, 0.133, 0.115, 0.093, 0.094, 0.083),
}
SITES = 5


def distributed(matrix: Array, k: int, method: str, seed: int) -> ColumnSubsetSelection:
    shards = Shards(np.array_split(matrix, SITES, axis=1), "columns")
    return ColumnSubsetSelection(k, method=method, random_state=seed).fit(shards)


def streaming(matrix: Array, k: int, method: str, seed: int) -> ColumnSubsetSelection:
    return ColumnSubsetSelection(k, method=method, random_state=seed).partial_fit(matrix)


FORMS = (distributed, streaming)


def on_synthetic() -> None:
    def mean(choose: Callable[[int, int], Array]) -> list[float]:
        return [np.mean([synthetic_error(choose(k, s), k) for s in range(10)]) for k in RANKS]

    def svd_error(k: int) -> float:
        matrix = synthetic(k)
        basis = np.linalg.eigh(matrix)[1][:, -k:]  # symmetric and semidefinite: its SVD
        return float(np.abs(matrix - basis @ (basis.T @ matrix)).sum() / matrix.sum())

    rows = {
        "best subset": [synthetic_error(np.arange(1, k + 1), k) for k in RANKS],
        "SVD": [svd_error(k) for k in RANKS],
        "uniform sampling": mean(lambda k, seed: _shuffled(k + 1000, seed)[:k]),
    }
    for method, published in PUBLISHED.items():
        rows[f"{method}, as published"] = list(published)
        for form, shuffle in itertools.product(FORMS, (False, True)):
            name = f"{method}, {form.__name__}" + ", shuffled" * shuffle
            rows[name] = mean(_chooser(form, method, shuffle))
            print(name, np.round(rows[name], 4), flush=True)
    lines = ([name, *(f"{error:.3f}" for error in errors)] for name, errors in rows.items())
    _publish("synthetic", ["k", *map(str, RANKS)], lines)


def robust() -> None:
    k, generator = 10, np.random.default_rng(0)
    clean = workloads.fashion_images()[:2000].T.astype(np.float64)
    entries, columns = clean.copy(), clean.copy()
    entries[generator.random(clean.shape) < 0.001] = 25_500
    columns[:, generator.choice(2000, 20, replace=False)] = generator.normal(0, 2550, (784, 20))
    rows: dict[str, list[str]] = {}
    for matrix in (clean, entries, columns):
        top = np.linalg.eigh(matrix @ matrix.T)[1][:, -k:].T
        norm = np.abs(matrix).sum()
        bases = {"SVD's subspace": [top]}
        bases["uniform sampling"] = [matrix.T[_shuffled(2000, seed)[:k]] for seed in range(3)]
        for method, form in itertools.product(PUBLISHED, FORMS):
            name = f"{method}, {form.__name__}"
            bases[name] = [form(matrix, k, method, seed).vectors_ for seed in range(3)]
        errors = {"SVD": np.abs(matrix - top.T @ (top @ matrix)).sum()}
        for name, tried in bases.items():
            errors[name] = np.mean([Regression(basis, 1).totals(matrix.T)[0] for basis in tried])
        for name, error in errors.items():
            rows.setdefault(name, [name]).append(f"{error / norm:.3f}")
    _publish("robust", ["method", "clean", "spoilt entries", "spoilt columns"], rows.values())


def growth() -> None:
    generator, rows = np.random.default_rng(0), []
    for s, d, k, n in (
        (5, 200, 10, 2000),
        (5, 200, 10, 20_000),
        (10, 200, 10, 2000),
        (5, 400, 10, 2000),
        (5, 200, 36, 2000),
    ):
        shards = Shards(list(generator.normal(size=(s, d, n // s))), "columns")
        spent = ColumnSubsetSelection(k).fit(shards).run_.bytes.total
        rows.append((s, d, k, f"{n:,}", f"{spent:,}", f"{spent / (s * d * (2 * k + 32)):.2f}"))
    _publish("bytes", ["s", "d", "k", "columns", "bytes", "bytes / s d (2k + 32)"], rows)
    peaks = {n: _streaming_peak(n) for n in (2000, 20_000, 200_000)}
    growths = {10 * n: f"{peaks[10 * n] / peaks[n] - 1:+.0%}" for n in list(peaks)[:-1]}
    lines = ((f"{n:,}", f"{peak / 1e6:.2f} MB", growths.get(n, "")) for n, peak in peaks.items())
    _publish("memory", ["columns", "peak", "over the row above"], lines)


def timing() -> None:
    k, rows = RANKS[-1], []
    noise = 0.01 * np.random.default_rng(0).normal(size=(k + 1000, k + 1000))
    for name, matrix in (("synthetic", synthetic(k)), ("with noise", synthetic(k) + noise)):
        svd = _seconds(np.linalg.svd, matrix)
        times = [_seconds(lambda m, f=f: f(m, k, "greedy", 0).columns_, matrix) for f in FORMS]
        rows.append([name, f"{svd:.2f} s", *(f"{t:.2f} s ({t / svd:.1f}x)" for t in times)])
    _publish("timing", ["matrix", "dense SVD", "distributed", "streaming"], rows)


def nmf() -> None:
    rows = []
    for noise in (0, 0.01, 0.05, 0.2):
        exact, errors = 0, []
        for seed in range(10):
            matrix, planted = separable(seed, 2000, 100, 10, noise)
            model = SeparableNMF(10).fit(Shards(np.array_split(matrix, SITES)))
            exact += np.array_equal(model.columns_, planted)
            errors.append(model.relative_error_)
        rows.append((f"{noise:.0%}", f"{exact} of 10", f"{np.mean(errors):.2g}"))
    _publish("nmf", ["noise", "all columns recovered", "relative error"], rows)


def cx() -> None:
    shards = workloads.load("fashion-rows", Path()).shards
    gram = sum((piece := shard.astype(np.float64)).T @ piece for shard in shards)
    best, rows = np.linalg.eigvalsh(gram)[:-10].sum(), []
    for count in (20, 40):
        models = [CX(10, n_columns=count, random_state=s).fit(Shards(shards)) for s in range(3)]
        ratios = []
        for model in models:
            misfit = np.eye(len(gram))
            misfit[model.columns_] -= model.components_
            ratios.append(np.sqrt(np.vdot(misfit, gram @ misfit) / best))
        spent = max(model.run_.bytes.total for model in models)
        rows.append((count, f"{min(ratios):.3f} to {max(ratios):.3f}", f"{spent / 1e3:.0f} kB"))
    _publish("cx", ["columns", "error / best rank-10 error", "bytes, at most"], rows)


def separable_on_real_data(data: Path) -> None:
    rows = []
    for name, shards, k in (*_counts(data), ("pbmc_10x", _cells(data), 20)):
        run, whole = SeparableNMF(k).fit(Shards(shards)).run_, _pooled(shards)
        errors = run.error, largest_columns_error(whole, k)
        relative = (f"{error / np.linalg.norm(whole):.4f}" for error in errors)
        rows.append((name, k, *relative, _kb(run.bytes.total), _kb(run.shipping_bytes)))
    _publish("separable", ["data", "k", "error", "k largest columns", "bytes", "shipping"], rows)


def general(data: Path) -> None:
    from sklearn import decomposition

    (fashion, images, _), _ = cases = _counts(data)
    tenth = f"{fashion}, every tenth row", [shard[::10] for shard in images], 10
    rows = []
    for name, shards, k in (tenth, *cases, ("pbmc_10x", _cells(data), 20)):
        pooled = decomposition.NMF(k, random_state=0).fit(_pooled(shards)).reconstruction_err_
        for masked, seeds in ((False, 3), (True, 1)):
            models = (NMF(k, masked=masked, random_state=seed) for seed in range(seeds))
            runs = [model.fit(Shards(shards)).run_ for model in models]
            ratio, spent = max(r.error for r in runs) / pooled, max(r.bytes.total for r in runs)
            rounds, shipping = max(len(run.rounds) for run in runs), runs[0].shipping_bytes
            mode = "masked" if masked else "open"
            rows.append((name, k, mode, f"{ratio:.4f}", rounds, _kb(spent), _kb(shipping)))
            print(rows[-1], flush=True)
    headers = ["data", "k", "sums", "error / scikit-learn's", "rounds", "bytes", "shipping"]
    _publish("general", headers, rows)


def wide(data: Path) -> None:
    topics, rows = counts(0, 200, 3000), []
    for name, pieces, partition in (
        ("200 x 3,000 counts", np.split(topics, 4), "rows"),
        ("200 x 3,000 counts", np.split(topics, 4, axis=1), "columns"),
        ("hapmap-rows", workloads.load("hapmap-rows", data).shards, "rows"),
        ("pbmc_10x", _cells(data), "rows"),
    ):
        model = CX(10).fit(Shards(pieces, partition))
        whole = topics if partition == "columns" else _pooled(pieces)
        chosen, run = whole[:, model.columns_].astype(np.float64), model.run_
        fits = model.components_, np.linalg.lstsq(chosen, whole)[0]
        own, best = (np.linalg.norm(whole - chosen @ fit) for fit in fits)
        spent = _kb(run.bytes.total), _kb(run.shipping_bytes)
        rows.append((name, partition, f"{own / best:.4f}", *spent))
    _publish("wide", ["data", "partition", "error / least squares", "bytes", "shipping"], rows)


def kmeans() -> None:
    from sklearn import cluster

    shards, rows = workloads.load("fashion-rows", Path()).shards, []
    pooled = cluster.KMeans(10, n_init=3, random_state=0).fit(np.vstack(shards).astype(np.float32))
    for seed in range(3):
        run = KMeans(10, random_state=seed).fit(Shards(shards)).run_
        ratio = run.cost / pooled.inertia_
        rows.append((seed, f"{ratio:.4f}", f"{run.bytes.total / 1e3:.0f} kB", len(run.rounds)))
    _publish("kmeans", ["seed", "cost / scikit-learn's", "bytes", "rounds"], rows)


def _counts(data: Path) -> list[tuple[str, list[Block], int]]:
    images = workloads.load("fashion-rows", data).shards
    return [("fashion-rows", images, 10), ("pbmc_10x", _cells(data), 10)]


def _cells(data: Path) -> list[Block]:
    cells = gathered(source_of(read_table(str(next(data.glob("pbmc_10x/*.h5"))), ReadOptions())))
    return [cells[rows] for rows in np.array_split(np.arange(cells.shape[0]), workloads.SITES)]


def _pooled(shards: Sequence[Block]) -> Array:
    return np.vstack([dense(shard) for shard in shards], dtype=np.float64)


def _kb(size: int) -> str:
    return f"{size / 1e3:,.0f} kB"


def _chooser(
    form: Callable[..., ColumnSubsetSelection], method: str, shuffle: bool
) -> Callable[[int, int], Array]:
    def choose(k: int, seed: int) -> Array:
        order = _shuffled(k + 1000, seed) if shuffle else np.arange(k + 1000)
        # The matrix is symmetric, and its rows are quicker to reorder.
        return np.asarray(order[form(synthetic(k)[order].T, k, method, seed).columns_])

    return choose


def _shuffled(count: int, seed: int) -> Array:
    return np.random.default_rng(seed).permutation(count)


def _streaming_peak(columns: int) -> int:
    generator, model = np.random.default_rng(0), ColumnSubsetSelection(10)
    tracemalloc.start()
    for _ in range(columns // 200):
        model.partial_fit(generator.normal(size=(200, 200)))
    _ = model.columns_  # makes the choice
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _seconds(work: Callable[[Array], object], matrix: Array) -> float:
    times = []
    for _ in range(3):
        started = time.perf_counter()
        work(matrix)
        times.append(time.perf_counter() - started)
    return min(times)


def _publish(name: str, headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    publish("selection.md", f"selection-{name}", table(headers, rows))


if __name__ == "__main__":
    parts = {"synthetic": on_synthetic} | {
        part.__name__: part for part in (robust, growth, timing, nmf, cx, kmeans)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    with_data = {"separable": separable_on_real_data, "general": general, "wide": wide}
    parser.add_argument("parts", nargs="+", choices=[*parts, *with_data])
    parser.add_argument("--data", type=Path, default=Path(), help="holds pbmc_10x/ and hapmap3/")
    args = parser.parse_args()
    for chosen in args.parts:
        if chosen in with_data:
            with_data[chosen](args.data)
        else:
            parts[chosen]()
