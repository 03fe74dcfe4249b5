"""PCA and TruncatedSVD against scikit-learn, and on every kind of input."""

import json
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse as sp
from sklearn import decomposition, exceptions
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

import thinwire
from tests.support.clusters import dataset_of
from tests.support.matrices import Oracle, spread, with_spectrum
from thinwire import PCA, InputError, Shards, TruncatedSVD
from thinwire.runs import running

RNG = np.random.default_rng(0)
X = with_spectrum(RNG, 60, 7, 20 * 0.6 ** np.arange(7)) + np.arange(7)
NEW = RNG.normal(size=(5, 7))
NAMES = list("abcdefg")
FRAME = pd.DataFrame(X, columns=NAMES)
PARTITIONS = ("rows", "columns", "sum")


def close(actual, expected, tolerance=1e-8):
    np.testing.assert_allclose(actual, expected, atol=tolerance, rtol=tolerance)


@estimator_checks.parametrize_with_checks([PCA(), TruncatedSVD()])
def test_scikit_learns_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("estimator", [PCA(2), TruncatedSVD()], ids=["pca", "svd"])
@pytest.mark.parametrize(
    "check",
    [
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_get_feature_names_out_error",
    ],
)
def test_scikit_learns_checks_of_output_and_names(estimator, check):
    getattr(estimator_checks, check)(type(estimator).__name__, estimator)


@pytest.mark.parametrize("whiten", [False, True])
@pytest.mark.parametrize("partition", PARTITIONS)
def test_pca_equals_scikit_learns(partition, whiten):
    ours = PCA(3, whiten=whiten, eps=0).fit(Shards(spread(X, partition, 3), partition))
    theirs = decomposition.PCA(3, whiten=whiten, svd_solver="full").fit(X)
    for name in [name for name in vars(theirs) if name.endswith("_")]:
        close(getattr(ours, name), getattr(theirs, name))
    scores = theirs.transform(NEW)
    close(ours.transform(NEW), scores)
    close(ours.transform(sp.coo_matrix(NEW)), scores)
    close(ours.inverse_transform(scores), theirs.inverse_transform(scores))


@pytest.mark.parametrize("partition", PARTITIONS)
def test_truncated_svd_equals_scikit_learns(partition):
    ours = TruncatedSVD(3, eps=0).fit(Shards(spread(X, partition, 3), partition))
    theirs = decomposition.TruncatedSVD(3, algorithm="arpack", random_state=0).fit(X)
    for name in [name for name in vars(theirs) if name.endswith("_")]:
        close(getattr(ours, name), getattr(theirs, name))
    close(ours.transform(NEW), theirs.transform(NEW))


def test_scale_equals_standardising_first_and_inverts_to_the_datas_units():
    model, standard = PCA(scale=True, eps=0).fit(X), (X - X.mean(0)) / X.std(0, ddof=1)
    close(model.transform(X), decomposition.PCA(svd_solver="full").fit_transform(standard))
    close(model.inverse_transform(model.transform(NEW)), NEW)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_large_mean_does_not_cancel_the_scores(form):
    rows = np.array([[6, 8], [-6, -8], [-4, 3], [4, -3]]) + 1e9
    close(PCA(1).fit_transform(form(rows)).ravel(), [10, -10, 0, 0], 1e-6)


def test_repeated_sparse_entries_add_up_without_wrapping():
    repeated = sp.coo_array((np.array([200, 200], np.uint8), ([0, 0], [0, 0])), shape=(2, 1))
    close(PCA(1).fit_transform(repeated).ravel(), [200, -200])


def test_whitening_a_component_without_variance_stays_small():
    scores = PCA(3, whiten=True, eps=0).fit_transform(np.outer([1, 2, 3, 5], [1, 2, 3]))
    close(scores.var(axis=0, ddof=1), [1, 0, 0])


@pytest.mark.parametrize("fraction", [0.3, 0.7, 0.9, 0.99, 0.999999])
@pytest.mark.parametrize("partition", PARTITIONS)
def test_a_variance_fraction_picks_scikit_learns_k(partition, fraction):
    model = PCA(fraction, eps=0).fit(Shards(spread(X, partition, 2), partition))
    assert model.n_components_ == model.run_.k == decomposition.PCA(fraction).fit(X).n_components_


def test_a_variance_fraction_counts_every_run_and_keeps_its_accuracy(monkeypatch):
    matrix = with_spectrum(np.random.default_rng(1), 900, 300, 0.93 ** np.arange(300))
    runs, execute = [], running.execute
    monkeypatch.setattr(running, "execute", lambda *a: runs.append(execute(*a)) or runs[-1])
    model = PCA(0.9).fit(Shards(spread(matrix, "rows", 3)))
    assert len(runs) > 3
    assert model.run_.bytes.total == sum(run.run.bytes.total for run in runs)
    assert model.run_.bytes.total == sum(r.up + r.down for r in model.run_.rounds)
    assert model.explained_variance_ratio_.sum() > 0.9
    assert model.n_components_ <= decomposition.PCA(0.9).fit(matrix).n_components_ + 1
    assert Oracle(matrix, model.n_components_, centre=True).ratio(model.components_) <= 1.01


def test_a_budget_covers_the_whole_search():
    data = Shards(spread(with_spectrum(RNG, 400, 200, 0.8 ** np.arange(200)), "rows", 3))
    budget = int(0.9 * PCA(0.9).fit(data).run_.bytes.total)
    assert PCA(0.9, max_bytes=budget).fit(data).run_.bytes.total <= budget
    with pytest.raises(InputError, match=r"max.bytes"):
        PCA(0.9, max_bytes=300).fit(data)


def test_a_fraction_of_no_variance_is_one_component():
    assert PCA(0.9).fit(np.ones((30, 20))).n_components_ == 1


def test_a_clusters_dataset_gives_the_same_model_as_shards():
    pieces = spread(X, "rows", 3)
    with dataset_of(pieces, transport="grpc") as dataset:
        remote = PCA(2).fit(dataset)
    local = PCA(2).fit(Shards(pieces))
    np.testing.assert_array_equal(remote.components_, local.components_)
    assert remote.run_.bytes == local.run_.bytes


def test_the_parameters_reach_the_run():
    data = Shards(spread(X, "rows", 2))
    run = PCA(2, eps=0.2, protocol="fss", certify=True, random_state=9).fit(data).run_
    assert (run.eps, run.protocol, run.seed) == (0.2, "fss", 9) and run.ratio_bound <= 1.2
    rounded, exact = (PCA(2, protocol="fss", rounding=r).fit(data).run_ for r in ("auto", "none"))
    assert rounded.bytes.total < exact.bytes.total
    assert len({PCA(2, random_state=None).fit(data).run_.seed for _ in range(3)}) > 1


@pytest.mark.parametrize(
    "form",
    [
        FRAME,
        FRAME.astype("Float64"),
        FRAME.astype(object),
        FRAME.astype(pd.SparseDtype(float, 0)),
        pa.table(FRAME),
    ],
    ids=["plain", "nullable", "object", "sparse", "arrow"],
)
def test_frames_give_names_and_the_arrays_result(form):
    model = PCA(2, eps=0).fit(form)
    assert list(model.feature_names_in_) == NAMES
    close(model.transform(form), PCA(2, eps=0).fit_transform(X))
    assert not hasattr(model.fit(pd.DataFrame(X)), "feature_names_in_")


def test_new_columns_are_matched_by_name():
    model = PCA(2).fit(FRAME)
    expected, turned = model.transform(X), FRAME[NAMES[::-1]].rename(columns=str.upper)
    close(model.transform(turned), expected)
    close(model.transform(pa.table(turned)), expected)
    with pytest.warns(UserWarning, match="left out 'id'") as caught:
        close(model.transform(turned.assign(id="text")), expected)
    assert caught[0].filename == __file__
    with pytest.raises(InputError, match="lacks the model's columns 'c'"):
        model.transform(FRAME.drop(columns="c"))
    with pytest.raises(InputError, match="two columns named 'a'"):
        model.transform(FRAME[[*NAMES, "a"]])


def test_in_a_pipeline_with_a_search_and_frames_out():
    labels = X[:, 0] > np.median(X[:, 0])
    steps = make_pipeline(StandardScaler(), PCA(), LogisticRegression())
    steps.set_output(transform="pandas")
    found = GridSearchCV(steps, {"pca__n_components": [1, 5]}, cv=2).fit(FRAME, labels)
    assert found.best_score_ > 0.8
    scores = found.best_estimator_[:-1].transform(FRAME.iloc[5:9])
    assert list(scores.index) == [5, 6, 7, 8] and scores.columns[0] == "pca0"


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (FRAME.assign(code="007"), "column 'code' holds"),
        (FRAME.assign(code=pd.Series(["007"] * 60, dtype=object)), "column 'code' holds"),
        (FRAME.assign(day=pd.Timestamp(0)), "column 'day' holds"),
        (FRAME.assign(kind=pd.Categorical([1] * 60)), "column 'kind' holds"),
        (FRAME.assign(gap=pd.array([1, None] * 30)), "row 1, column 'gap'"),
        (np.ma.masked_greater(X, 6), "masked"),
        (sp.csr_array([[0, 1], [0, np.inf]]), "row 1, column 1"),
        ("sales.csv", r"Shards\(\[path"),
        ([X, X], "2 dimensions"),
        (Shards([X, np.where(X > 6, np.nan, X)]), "site2, row"),
    ],
)
def test_bad_data_is_refused_by_cause(data, message):
    with pytest.raises(InputError, match=message):
        PCA(1).fit(data)


@pytest.mark.parametrize(
    "params",
    [
        *({"n_components": k} for k in (0, -1, 1.0, 2.5, True, "mle")),
        *({"eps": eps} for eps in (-1, "small", np.nan)),
        {"protocol": "quick"},
        {"rounding": None},
        {"whiten": "no"},
        {"scale": "no"},
        {"max_bytes": "1MB"},
        {"random_state": -1},
    ],
    ids=str,
)
def test_a_bad_parameter_is_named(params):
    with pytest.raises(InputError, match=next(iter(params))):
        PCA(**params).fit(X)


def test_misuse_is_explained():
    with pytest.raises(exceptions.NotFittedError):
        PCA().save("unused.npz")
    with pytest.raises(InputError, match="stay at the sites"):
        PCA(1).fit_transform(Shards([X, X]))
    with pytest.raises(InputError, match="thinwire transform"):
        PCA(1).fit(X).transform(Shards([X]))
    with pytest.raises(InputError, match="7 columns, and the model 1"):
        PCA(1).fit(X).inverse_transform(X)


@pytest.mark.parametrize("model", [PCA(2, whiten=True, scale=True), TruncatedSVD(2)], ids=repr)
def test_a_model_survives_saving_and_pickling(model, tmp_path):
    model.fit(FRAME)
    model.components_ = -model.components_
    model.save(tmp_path / "model.npz")
    for copy in (thinwire.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))):
        assert copy.get_params() == model.get_params() and copy.run_ == model.run_
        np.testing.assert_array_equal(copy.explained_variance_, model.explained_variance_)
        np.testing.assert_array_equal(copy.transform(FRAME), model.transform(FRAME))


def test_everything_basic_works_without_scikit_learn(tmp_path):
    script = """
import json, sys
sys.modules["sklearn"] = None
import thinwire
rows = [[6, 8], [-6, -8], [-4, 3], [4, -3]]
model = thinwire.PCA().set_params(n_components=1)
assert repr(model) == "PCA(n_components=1)" and model.get_params()["eps"] == 0.01
model.fit(rows).save(sys.argv[1])
try:
    model.set_output(transform="pandas")
except ImportError as error:
    print(json.dumps([thinwire.load(sys.argv[1]).transform(rows).tolist(), str(error)]))
"""
    command = [sys.executable, "-c", script, tmp_path / "model.npz"]
    scores, message = json.loads(subprocess.check_output(command))
    close(np.ravel(scores), [10, -10, 0, 0])
    assert "pip install 'thinwire[sklearn]'" in message


def test_reordered_numbered_columns_are_not_taken_in_silence():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 3)))
    model = thinwire.PCA(2).fit(frame)
    with pytest.warns(UserWarning, match="by position"):
        model.transform(frame[[2, 1, 0]])


def test_a_list_of_matrices_points_to_shards():
    with pytest.raises(thinwire.InputError, match="Shards"):
        thinwire.PCA(2).fit([np.eye(3), np.eye(3)])
