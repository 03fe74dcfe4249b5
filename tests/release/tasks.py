"""Every task, as a user of a release asks a cluster for it, checked against the truth.

It uses the public API and the commands alone, so that any version can be the client.
"""

import contextlib
import io
import itertools
import json
import os
import re
import sys
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest

import thinwire
from tests.release import clusters
from tests.release.clusters import COUNTS, GROUPS, MATRIX, SQUARE, Addresses
from tests.release.trees import FIRST, NEW, SECOND, is_older
from tests.support.genotypes import standardised
from thinwire.cli import main

CENTRED = MATRIX - MATRIX.mean(axis=0)
PROTOCOLS = ("fss", "power", "kvw", "adaptive-compress", "bwz", "lanczos", "tsqr")


def command(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert main([*map(str, arguments), "--json"]) == 0, arguments
    return json.loads(out.getvalue())


def refusal(*arguments):
    with contextlib.redirect_stderr(io.StringIO()) as err:
        assert main([*map(str, arguments)]) != 0, f"{arguments} was not refused"
    return err.getvalue()


def near_best(matrix, components, eps):
    residual = np.sum((matrix - matrix @ components.T @ components) ** 2)
    best = np.sum(np.linalg.svd(matrix, compute_uv=False)[len(components) :] ** 2)
    assert residual <= (1 + eps) * best


def is_pca(report, path):
    near_best(CENTRED, thinwire.load(path).components_, max(report["eps"], 1e-6))


def is_pca_of(prepared):
    def check(report, path):
        model, centred = thinwire.load(path), prepared - prepared.mean(axis=0)
        near_best(centred, model.components_, max(report["eps"] or 0, 0.01))
        values = np.linalg.svd(centred, compute_uv=False)[: model.n_components_]
        np.testing.assert_allclose(model.singular_values_, values, rtol=0.1)

    return check


def is_within_a_degree(report, path):
    components = thinwire.load(path).components_
    whole = MATRIX if components.shape[1] == MATRIX.shape[1] else clusters.WIDE
    true = np.linalg.svd(whole - whole.mean(axis=0), full_matrices=False)[2][: len(components)]
    assert report["angle"] == 1 and report["angle_reached"]
    assert abs(np.sum(components * true, axis=1)).min() >= np.cos(np.radians(1))


def is_svd(report, path):
    near_best(MATRIX, thinwire.load(path).components_, report["eps"])


def spans_the_groups(report, path):
    """Any three telling columns leave only the noise."""
    chosen = thinwire.load(path).transform(MATRIX)
    assert np.linalg.lstsq(chosen, MATRIX)[1].sum() < 0.01 * np.sum(MATRIX**2)


def factorises(report, path):
    model = thinwire.load(path)
    weights = model.transform(MATRIX)
    assert min(weights.min(), model.components_.min()) >= 0
    assert np.sum((MATRIX - weights @ model.components_) ** 2) < 0.01 * np.sum(MATRIX**2)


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
_FIRST_TASKS = {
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

_FILLED = np.where(np.isnan(clusters.GAPPY), np.nanmean(clusters.GAPPY, axis=0), MATRIX)
_WEIGHTED = clusters.FIELD * np.sqrt(np.cos(np.radians(clusters.LATITUDES)))[:, None]
_POINTS = ~np.isnan(clusters.FIELD[0])
_SHARES = 40 * MATRIX / MATRIX.sum(axis=1, keepdims=True)
_ENCODED = np.c_[_FILLED, clusters.ARMS == "a", clusters.ARMS == "b"]
# Those that are run both open and masked.
_MASKABLE = {
    "pca-angle": ("pca --dataset rows -k 2 --angle 1", is_within_a_degree),
    "pca-angle-sum": ("pca --dataset sum --partition sum -k 2 --angle 1", is_within_a_degree),
    "pca-angle-columns": (
        "pca --dataset columns --partition columns -k 2 --angle 1",
        is_within_a_degree,
    ),
    "pca-lobpcg": ("pca --dataset wide -k 2 --angle 1 --protocol lobpcg", is_within_a_degree),
    "pca-table": (
        "pca --dataset table -k 2 --missing mean --one-hot arm --numeric-only",
        is_pca_of(_ENCODED),
    ),
    "pca-counts": (
        "pca --dataset rows -k 2 --normalize-rows 40 --entrywise log1p",
        is_pca_of(np.log1p(_SHARES)),
    ),
    "pca-genotypes": ("pca --dataset cohort -k 2", is_pca_of(standardised(clusters.COPIES))),
    "pca-grid": ("pca --dataset field -k 2 --area-weights", is_pca_of(_WEIGHTED[:, _POINTS])),
    "svd-angle": ("svd --dataset rows -k 3 --angle 1 --eps 0.01", is_svd),
    "kmeans-scaled": ("kmeans --dataset rows -k 3 --scale", finds_the_groups),
    "nmf-general": ("nmf --dataset rows -k 3 --general", factorises),
    "pca-fourier": ("pca --dataset rows -k 2 --features fourier --size 64", separates_the_groups),
    "ridge-fastfood": (
        "ridge --dataset labelled --features fastfood --size 64",
        predicts_the_groups,
    ),
}
_SECOND_TASKS = {
    **_MASKABLE,
    **{f"{name}-masked": (f"{line} --masked", check) for name, (line, check) in _MASKABLE.items()},
    "pca-bwz-sparse": ("pca --dataset rows -k 2 --eps 0.1 --protocol bwz-sparse", is_pca),
    "pca-huber": ("pca --dataset rows -k 2 --entrywise huber:3", is_pca_of(MATRIX.clip(-3, 3))),
    "pca-sqrt-of-sum": (
        "pca --dataset sum --partition sum -k 2 --entrywise sqrt",
        is_pca_of(np.sqrt(MATRIX)),
    ),
    "cx-sqrt": ("cx --dataset rows -k 3 -c 6 --entrywise sqrt", spans_the_groups),
    "ridge-sqrt": (
        "ridge --dataset labelled --size 32 --entrywise sqrt --penalty 0.01",
        predicts_the_groups,
    ),
}
# By the release that brought them.
TASKS = {FIRST: _FIRST_TASKS, SECOND: _SECOND_TASKS}
UNPREPARED = {"table": "table.csv", "cohort": "cohort.bed", "field": "field.nc"}
# A newer coordinator does these with the steps that every server knows.
_ON_ANY_SERVER = ("pca-angle", "svd-angle", "kmeans-scaled")
# The client asks for an upgrade, or else the first release's coordinator refuses in its own words.
_BY_AN_OLDER_COORDINATOR = "coordinator.*upgrade|newer thinwire|no protocol|features are one of"


def known_to(version):
    known = (tasks for since, tasks in TASKS.items() if not is_older(version, since))
    return {name: task for tasks in known for name, task in tasks.items()}


def dataset_of(line):
    return line.split()[2]


@dataclass(frozen=True)
class Mix:
    client: str = NEW
    coordinator: str = NEW
    servers: dict = field(default_factory=dict)  # each one's version, by its name
    only: str = ".*"  # a pattern for the names of the tasks to run

    def refusal_of(self, name):
        """A pattern for the error, or None if the task must run."""
        if name not in known_to(self.coordinator):
            return _BY_AN_OLDER_COORDINATOR
        older = [
            server for server, version in self.servers.items() if name not in known_to(version)
        ]
        if older and name not in _ON_ANY_SERVER:
            return f"server ({'|'.join(map(re.escape, older))}).*upgrade"
        return None


def run_tasks(cluster, folder, mix):
    """Each one's report. Its model is left in the folder."""
    reports = {}
    for name, (line, check) in known_to(mix.client).items():
        if not re.fullmatch(mix.only, name):
            continue
        address = cluster.text if line.startswith("embed") else cluster.numbers
        path = folder / f"{name}.npz"
        arguments = *line.split(), "--coordinator", address, "--out", path, "--quiet"
        if not (pattern := mix.refusal_of(name)):
            reports[name] = command(*arguments)
            assert reports[name].get("masked", False) == name.endswith("-masked"), name
            check(reports[name], path)
        elif dataset_of(line) not in UNPREPARED:  # which an older server cannot even hold
            said = refusal(*arguments)
            assert re.search(pattern, said) and not path.exists(), (name, said)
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
    np.save(folder / "new.npy", MATRIX[:3])
    reports["predict"] = command("predict", folder / "ridge.npz", folder / "new.npy")
    if cluster.text:
        reports["words"] = command("words", folder / "embed.npz", "nearest", "a0")
    run_id = thinwire.load(folder / "pca.npz").run_.run_id
    return reports | {name: command(name, run_id, *there) for name in ("show", "cancel")}


def use_python(cluster):
    with thinwire.connect(cluster.numbers, tls=os.environ.get("THINWIRE_TLS")) as connection:
        model = thinwire.PCA(2).fit(connection.dataset("rows"))
        near_best(CENTRED, model.components_, 0.01)
        assert connection.show(model.run_.run_id).report.bytes == model.run_.bytes
        svd = thinwire.TruncatedSVD(3).fit(connection.dataset("sum", "sum"))
        near_best(MATRIX, svd.components_, 0.01)
        moment = thinwire.moments(connection.dataset("counts", "sum"), 2)
        is_the_second_moment(vars(moment), None)
        with pytest.raises(thinwire.InputError, match="absent"):
            thinwire.PCA(2).fit(connection.dataset("absent"))


def use_everything(cluster, sites_folder, mix):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run_tasks(cluster, folder, mix)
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
    use_everything(Addresses(*sys.argv[3:]), Path(sys.argv[1]), Mix(*json.loads(sys.argv[2])))
    print(thinwire.__file__)
