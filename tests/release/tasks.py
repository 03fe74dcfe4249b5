"""Every task, as a user of the release asks a cluster for it, checked against the truth.

It uses the public API and the commands alone, so that either tree can be the client.
"""

import contextlib
import io
import itertools
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

import thinwire
from tests.release.clusters import COUNTS, GROUPS, MATRIX, SQUARE, Addresses
from thinwire.cli import main

CENTRED = MATRIX - MATRIX.mean(axis=0)
PROTOCOLS = ("fss", "power", "kvw", "adaptive-compress", "bwz", "lanczos", "tsqr")


def command(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert main([*map(str, arguments), "--json"]) == 0, arguments
    return json.loads(out.getvalue())


def near_best(matrix, components, eps):
    residual = np.sum((matrix - matrix @ components.T @ components) ** 2)
    best = np.sum(np.linalg.svd(matrix, compute_uv=False)[len(components) :] ** 2)
    assert residual <= (1 + eps) * best


def is_pca(report, path):
    near_best(CENTRED, thinwire.load(path).components_, max(report["eps"], 1e-6))


def is_svd(report, path):
    near_best(MATRIX, thinwire.load(path).components_, report["eps"])


def spans_the_groups(report, path):
    """Any three telling columns leave only the noise."""
    chosen = thinwire.load(path).transform(MATRIX)
    assert np.linalg.lstsq(chosen, MATRIX)[1].sum() < 0.01 * np.sum(MATRIX**2)


def finds_the_groups(report, path):
    labels = thinwire.load(path).predict(MATRIX)
    assert len(set(labels)) == len(set(zip(labels, GROUPS, strict=True))) == 3


def separates_the_groups(report, path):
    scores = thinwire.load(path).transform(MATRIX)
    within = sum(scores[group == GROUPS].var(axis=0).sum() for group in range(3)) / 3
    assert within < 0.05 * scores.var(axis=0).sum()


def has_the_eigenvalues(report, path):
    top = np.linalg.eigvalsh(SQUARE)[:-3:-1]
    np.testing.assert_allclose(thinwire.load(path).eigenvalues_, top, rtol=0.02)


def predicts_the_groups(report, path):
    predicted = thinwire.load(path).predict(MATRIX).astype(float)
    np.testing.assert_allclose(predicted, GROUPS, atol=0.3)


def is_the_second_moment(report, path):
    assert report["estimate"] == pytest.approx(np.sum(COUNTS.sum(axis=0) ** 2), rel=0.1)


def is_the_sum_over_pairs(report, path):
    assert report["estimate"] == pytest.approx(np.sum(np.triu(SQUARE, 1) ** 2), rel=0.1)


def knows_analogies(report, path):
    model, pairs = thinwire.load(path), list(itertools.permutations(range(4), 2))
    right = [
        model.analogy(f"a{a}b{b}", f"a{a}b{d}", f"a{c}b{b}", top=1)[0][0] == f"a{c}b{d}"
        for (a, c), (b, d) in itertools.product(pairs, pairs)
    ]
    assert np.mean(right) >= 0.95


_EMBED = "embed --dataset text -k 8 --window 1 --min-count 1 --subsample 0 --iterations 8"
TASKS = {
    "pca": ("pca --dataset rows -k 2", is_pca),
    "pca-columns": ("pca --dataset columns --partition columns -k 2", is_pca),
    "pca-sum": ("pca --dataset sum --partition sum -k 2", is_pca),
    "pca-exact": ("pca --dataset rows -k 2 --eps 0", is_pca),
    "pca-exact-sum": ("pca --dataset sum --partition sum -k 2 --eps 0", is_pca),
    "pca-certified": ("pca --dataset rows -k 2 --certify", is_pca),
    **{
        f"pca-{name}": (f"pca --dataset rows -k 2 --eps 0.1 --protocol {name}", is_pca)
        for name in PROTOCOLS
    },
    "svd": ("svd --dataset rows -k 3", is_svd),
    "css": ("css --dataset columns --partition columns -k 3 --evaluate", spans_the_groups),
    "cx": ("cx --dataset rows -k 3 -c 6", spans_the_groups),
    "nmf": ("nmf --dataset rows -k 3", spans_the_groups),
    "kmeans": ("kmeans --dataset rows -k 3", finds_the_groups),
    "moments": ("moments --dataset counts --partition sum --power 2", is_the_second_moment),
    "correlations": ("correlations --dataset rows -k 2 --power 2", is_the_sum_over_pairs),
    "spsd": ("spsd --dataset square -k 2 --size 8", has_the_eigenvalues),
    "spsd-kernel": ("spsd --dataset rows -k 3 --kernel rbf --size 16", separates_the_groups),
    "kernel-pca": ("spsd --dataset rows -k 2 --kernel rbf --centre", separates_the_groups),
    "feature-pca": ("pca --dataset rows -k 2 --features craftmaps --size 32", separates_the_groups),
    "ridge": ("ridge --dataset labelled --size 32", predicts_the_groups),
    "ridge-classes": ("ridge --dataset labelled --size 32 --classify", predicts_the_groups),
    "embed": (_EMBED, knows_analogies),
    "embed-iterate": (f"{_EMBED} --protocol iterate", knows_analogies),
}


def run_tasks(cluster, folder):
    """Each one's report. Its model is left in the folder."""
    reports = {}
    for name, (line, check) in TASKS.items():
        address = cluster.text if line.startswith("embed") else cluster.numbers
        path = folder / f"{name}.npz"
        reports[name] = command(*line.split(), "--coordinator", address, "--out", path, "--quiet")
        check(reports[name], path)
    return reports


def run_other_commands(cluster, folder):
    """Each one's report. They follow `run_tasks`."""
    there = "--coordinator", cluster.numbers
    rows = *there, "--dataset", "rows", "--quiet"
    reports = {
        "plan": command("plan", *rows, "-k", 2),
        "compare": command("compare", *rows, "-k", 2, "--protocol", "tsqr"),
        "transform": command("transform", folder / "pca.npz", *rows),
        "status": command("status", *there),
        "runs": command("runs", *there),
    }
    run_id = thinwire.load(folder / "pca.npz").run_.run_id
    return reports | {name: command(name, run_id, *there) for name in ("show", "cancel")}


def use_python(cluster):
    with thinwire.connect(cluster.numbers) as connection:
        model = thinwire.PCA(2).fit(connection.dataset("rows"))
        near_best(CENTRED, model.components_, 0.01)
        assert connection.show(model.run_.run_id).report.bytes == model.run_.bytes
        svd = thinwire.TruncatedSVD(3).fit(connection.dataset("sum", "sum"))
        near_best(MATRIX, svd.components_, 0.01)
        moment = thinwire.moments(connection.dataset("counts", "sum"), 2)
        is_the_second_moment(vars(moment), None)
        with pytest.raises(thinwire.InputError, match="absent"):
            thinwire.PCA(2).fit(connection.dataset("absent"))


def use_everything(cluster, sites_folder):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run_tasks(cluster, folder)
        earlier = set(sites_folder.rglob("*.csv"))
        run_other_commands(cluster, folder)
        written = sorted(set(sites_folder.rglob("*.csv")) - earlier)
        scores = np.vstack([np.loadtxt(path, delimiter=",", skiprows=1) for path in written])
        expected = thinwire.load(folder / "pca.npz").transform(MATRIX)
        np.testing.assert_allclose(scores[:, -2:], expected, atol=1e-5)
        for path in written:
            path.unlink()
    use_python(cluster)


if __name__ == "__main__":
    use_everything(Addresses(*sys.argv[1:3]), Path(sys.argv[3]))
    print(thinwire.__file__)
