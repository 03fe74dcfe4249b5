"""Ridge, k-means and preparation under masks: the open run's answer, and nothing in the clear."""

import contextlib
import functools

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import thinwire
from tests.support import genotypes
from tests.support.clusters import cluster_over, handlers_for
from tests.support.masks import guarded_handlers, spectrum
from tests.support.recording import Recording, in_the_clear, rounds_of
from thinwire.runs.running import execute
from thinwire_common.errors import InputError, PeerError, RefusedError
from thinwire_common.v1 import kernels_pb2 as kernels
from thinwire_common.v1 import selection_pb2 as selection
from thinwire_common.v1.embedding_pb2 import EmbedTask
from thinwire_data.readers.load import read_table
from thinwire_data.table import Table
from thinwire_server.masking.conditions import MaskConditions

pytestmark = pytest.mark.filterwarnings("ignore:.*(without TLS|the run is masked)")

RNG = np.random.default_rng(0)
ROWS = RNG.normal(size=(240, 5)) * [1, 2, 0.5, 1, 0] + [0, 1, 2, 0, 0.1]
TARGETS = ROWS[:, 0] * ROWS[:, 1] + ROWS[:, 2] + 0.1 * RNG.normal(size=240)
CLASSES = np.array(["low", "middle", "high, " + "very " * 9])[np.digitize(TARGETS, [1, 4])]
ENDS = [50, 50, 170]  # the second of four sites is empty


def shards(rows, **options):
    ends = zip([0, *ENDS], [*ENDS, None], strict=True)
    return thinwire.Shards([rows[start:stop] for start, stop in ends], **options)


def blobs(width, k=6, seed=0):
    """Far apart, and of very different sizes. Each site has few of them."""
    rng = np.random.default_rng(seed)
    labels = np.sort(np.r_[np.repeat(np.arange(k), 4), rng.geometric(0.5, 240 - 4 * k) % k])
    return 12 * rng.normal(size=(k, width))[labels] + rng.normal(size=(240, width)), labels


@contextlib.contextmanager
def recorded(pieces, handlers=guarded_handlers, **options):
    """The sites require masks, so the coordinator masks by itself."""
    wires = [Recording(handler) for handler in handlers(pieces)]
    with cluster_over(wires) as cluster:
        yield cluster.dataset("data", "rows", **options), wires


@pytest.mark.parametrize(
    ("options", "offset"),
    [({}, 0), ({"scale": True}, 0), ({"unit_rows": True, "penalty": 0.1}, 0), ({}, 1e9)],
)
def test_ridge_gives_the_open_answer(options, offset):
    y = np.split(TARGETS + offset, ENDS)
    masked = thinwire.KernelRidge(32, masked=True, **options).fit(shards(ROWS), y)
    plain = thinwire.KernelRidge(32, folds=1, **options).fit(shards(ROWS), y)
    assert masked.run_.masked and masked.run_.folds == 1
    assert masked.penalty_ == pytest.approx(plain.penalty_)
    np.testing.assert_allclose(masked.predict(ROWS), plain.predict(ROWS), atol=1e-4, rtol=0)


def test_ridge_classifies_with_classes_that_some_sites_lack():
    order = np.argsort(CLASSES)
    data, y = shards(ROWS[order]), np.split(CLASSES[order], ENDS)
    masked = thinwire.KernelRidgeClassifier(32, masked=True).fit(data, y)
    plain = thinwire.KernelRidgeClassifier(32, folds=1).fit(data, y)
    assert masked.classes_.tolist() == plain.classes_.tolist()
    scores = (model.decision_function(ROWS) for model in (masked, plain))
    np.testing.assert_allclose(*scores, atol=1e-4)


@pytest.mark.parametrize(
    ("width", "scale", "form"),
    [(3, False, np.array), (3, True, np.array), (120, False, sp.csr_array), (120, True, np.array)],
)
def test_kmeans_finds_the_clusters_and_their_cost(width, scale, form):
    rows, labels = blobs(width)
    rows[:, 0] *= 1e-6 if width > 3 else 1  # a column in small units keeps its digits
    model = thinwire.KMeans(6, scale=scale, masked=True).fit(shards(form(rows)))
    found = model.predict(rows)
    assert model.run_.masked and len(set(zip(found, labels, strict=True))) == len(set(found)) == 6
    assert model.cluster_sizes_.tolist() == np.bincount(found).tolist()
    assert model.inertia_ == pytest.approx(-model.score(rows), rel=1e-6)
    means = np.array([rows[found == j].mean(axis=0) for j in range(6)])
    assert np.all(abs(model.cluster_centers_ - means) < 0.05 * rows.std(axis=0))


def test_kmeans_of_fewer_different_rows_than_clusters():
    rows = np.tile([[1.0, 5.0], [3.0, 5.0]], (120, 1))
    with pytest.warns(match="only 2 of the 3"):
        model = thinwire.KMeans(3, masked=True).fit(shards(rows))
    assert sorted(model.cluster_sizes_) == [0, 120, 120] and model.inertia_ < 1e-18


def patients(order):
    frame = pd.DataFrame(abs(spectrum(240, 40))).add_prefix("x")
    frame = frame.mask(np.random.default_rng(1).random(frame.shape) < 0.1)
    frame["ward"], frame["remark"] = CLASSES, "none"
    return frame.iloc[order].reset_index(drop=True)


PREPARED = {"missing": "mean", "one_hot": ["ward"], "numeric_only": True, "entrywise": "log1p"}


def assert_same_model(data, k=2):
    masked = thinwire.PCA(k, masked=True, angle=1e-3).fit(data)
    plain = thinwire.PCA(k, eps=0).fit(data)
    assert masked.run_.masked and masked.run_.preparation == plain.run_.preparation != {}
    np.testing.assert_allclose(abs(masked.components_ @ plain.components_.T), np.eye(k), atol=1e-4)
    np.testing.assert_allclose(masked.singular_values_, plain.singular_values_, rtol=1e-4)
    return masked


@pytest.mark.filterwarnings("ignore:left out")
def test_gaps_categories_and_text_are_prepared_as_in_an_open_run():
    narrow = patients(np.argsort(CLASSES)).iloc[:, -6:]
    assert_same_model(shards(narrow, **PREPARED))


def test_rows_are_normalised_across_sites():
    frame = patients(np.arange(240))
    pieces = [frame.iloc[:, start : start + 12] for start in (0, 12, 24)]
    assert_same_model(thinwire.Shards(pieces, "columns", missing="mean", normalize_rows=10))


def cohorts(folder, fault):
    copies, variants = genotypes.simulate(180, 600)
    second, names, palindromes = copies[60:120], variants, np.arange(600) % 6 >= 4
    if fault == "strand of palindromes":
        second = np.where(palindromes, 2 - second, second)
    else:
        names = genotypes.flipped(names) if fault == "strand" else names
        second, names = genotypes.swapped(second, names, np.arange(600) % 5 == 0)
    parts = (copies[:60], variants), (second, names), (copies[120:], variants)
    paths = [genotypes.write_bed(folder / f"{n}.bed", *own, 60 * n) for n, own in enumerate(parts)]
    tables = [read_table(str(path), unprepared=True) for path in paths]
    return tables, genotypes.standardised(copies) * (~palindromes | (fault == "order"))


@pytest.mark.filterwarnings("ignore:.*variants")
@pytest.mark.parametrize(
    ("fault", "match"),
    [("order", "same"), ("strand", "same"), ("strand", "union"), ("strand of palindromes", "same")],
)
def test_genotypes_at_sites_that_require_masks(tmp_path, fault, match):
    tables, expected = cohorts(tmp_path, fault)
    with recorded(tables, match=match) as (dataset, wires):
        model = thinwire.PCA(2).fit(dataset)
    values = np.linalg.svd(expected - expected.mean(axis=0), compute_uv=False)
    np.testing.assert_allclose(model.singular_values_, values[:2], rtol=1e-3)
    doubted = any("at 1 of the sites" in note for note in model.run_.notes)
    assert model.run_.masked and doubted == (fault == "strand of palindromes")
    said = "".join(str(reply) for wire in wires for _, reply in wire.exchanges)
    assert "has_variants" in said and "doubts_strand" not in said


def run_ridge(order, handlers):
    pieces = np.split(order, 3)
    tables = [Table(ROWS[own], "site", target=CLASSES[own].tolist()) for own in pieces]
    with recorded(tables, handlers) as (dataset, wires):
        thinwire.KernelRidgeClassifier(16, scale=True).fit(dataset)
    return rounds_of(wires)


def run_fourier_pca(order, handlers):
    with recorded(np.split(ROWS[order], 3), handlers) as (dataset, wires):
        thinwire.KernelPCA(2, kernel="rbf", features="fourier", size=16, scale=True).fit(dataset)
    return rounds_of(wires)


def run_kmeans(order, handlers):
    with recorded(np.split(blobs(30)[0][order], 3), handlers) as (dataset, wires):
        thinwire.KMeans(3).fit(dataset)
    return rounds_of(wires)


def run_preparation(order, handlers):
    pieces = [patients(own) for own in np.split(order, 3)]
    with recorded(pieces, handlers, **PREPARED) as (dataset, wires):
        thinwire.PCA(2).fit(dataset)
    # The first site alone lists the columns' names, which all have alike.
    wires[0].exchanges = [
        own for own in wires[0].exchanges if not own[0].core.HasField("list_columns")
    ]
    return rounds_of(wires)


@pytest.mark.filterwarnings("ignore:left out")
@pytest.mark.parametrize("run", [run_ridge, run_fourier_pca, run_kmeans, run_preparation])
def test_only_an_open_run_shows_which_site_has_which_rows(run):
    dealings = np.arange(240), np.argsort(CLASSES)
    guarded = functools.partial(handlers_for, masks=MaskConditions(are_required=True))
    one, other = (in_the_clear(run(order, guarded)) for order in dealings)
    assert one == other
    one, other = (in_the_clear(run(order, handlers_for)) for order in dealings)
    assert {name for _, name, _ in one ^ other if "Description" not in name}


def test_a_site_that_withholds_raw_data_keeps_its_categories():
    pieces = [patients(own) for own in np.split(np.arange(240), 3)]
    with (
        recorded(pieces, lambda own: handlers_for(own, withholds_raw=True), **PREPARED) as (
            data,
            _,
        ),
        pytest.raises(RefusedError, match="the categories of 'ward'"),
    ):
        thinwire.PCA(2, masked=True).fit(data)


@pytest.mark.parametrize(
    ("task", "named"),
    [
        (kernels.RidgeTask(folds=5), "--folds 5"),
        (kernels.SpsdTask(k=1), "spsd"),
        (kernels.FeaturePcaTask(), "--features"),
        (selection.CssTask(k=1), "css"),
        (selection.CxTask(k=1), "cx"),
        (selection.NmfTask(k=1), "nmf"),
        (EmbedTask(), "embed"),
    ],
)
def test_what_cannot_be_masked_is_named_before_anything_is_sent(task, named):
    refusal = pytest.raises(InputError, match=f"{named} cannot be masked")
    with recorded(np.split(ROWS, 3)) as (dataset, wires), refusal:
        execute(dataset, task, masked=True)
    assert not any(wire.exchanges for wire in wires)


def test_features_that_overflow_at_one_site_end_the_run():
    pieces = np.split(ROWS * np.repeat([1, 1, 1e40], 80)[:, None], 3)
    tables = [Table(piece, "site", target=["1", "2"] * 40) for piece in pieces]
    with recorded(tables) as (dataset, _), pytest.raises(PeerError, match="overflowed"):
        thinwire.KernelRidge(8).fit(dataset)
