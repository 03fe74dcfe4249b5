"""What users pickled with each release loads and works. See `thinwire.released_names`."""

import inspect
import pickle
import subprocess
import sys

import joblib
import numpy as np
import pytest
from sklearn.base import clone

import thinwire
from tests.release import estimators
from tests.release.files import ROWS, assert_answers, classes_named_in
from tests.release.stored import STORED, each, having
from tests.release.trees import RELEASES
from tests.support.matrices import Oracle
from thinwire import released_names
from thinwire.released_names import MOVED

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # the runs' notes
every_release = pytest.mark.parametrize("release", STORED.values(), ids=str)


@pytest.fixture(params=["pickle", "joblib"])
def unpickled(request, release):
    def read(name):
        path = release.folder / "pickles" / f"{name}.{request.param}"
        return joblib.load(path) if request.param == "joblib" else pickle.loads(path.read_bytes())

    return read


@pytest.mark.parametrize(("release", "name"), each("pickles"), ids=str)
def test_a_pickled_estimator_works_as_before(release, name, unpickled, tmp_path):
    estimator, expected = unpickled(name), release.answers["pickles"][name]
    assert type(estimator) is getattr(thinwire, name.split("-")[0])
    estimator.save(tmp_path / "model.npz")
    copies = pickle.loads(pickle.dumps(estimator)), thinwire.load(tmp_path / "model.npz")
    for one in (estimator, *copies):
        assert_answers(estimators.answers(one, name), expected)

    fresh = clone(estimator)
    assert fresh.get_params() == estimator.get_params()
    assert repr(fresh) == repr(estimator)
    fresh.fit(*estimators.arguments(name))
    assert set(estimators.fitted_attributes(estimator)) <= set(dir(fresh))
    estimator.fit(*estimators.arguments(name))
    assert_answers(estimators.answers(estimator, name), estimators.answers(fresh, name))


@every_release
def test_a_pickled_stream_goes_on(release, unpickled):
    estimator = unpickled("partial_fit").partial_fit(estimators.rows()[25:])
    assert_answers(estimators.answers(estimator), release.answers["partial_fit"])


@pytest.mark.parametrize("release", having("long_stream"), ids=str)
def test_a_pickled_stream_that_holds_coresets_goes_on(release, unpickled):
    estimator = unpickled("long_stream").partial_fit(estimators.long_stream()[900:])
    assert_answers(estimators.answers(estimator), release.answers["long_stream"])


@every_release
def test_other_pickled_objects(release, unpickled):
    model = unpickled("unfitted").fit(unpickled("Shards"))
    assert Oracle(ROWS, 3, centre=True).ratio(model.components_) <= 1.1
    assert (model.eps, model.run_.servers) == (0.1, 2)
    files = unpickled("Shards-files")
    assert vars(files) == vars(thinwire.Shards(files.pieces, "sum", match="union", row_id="id"))
    moment = unpickled("moments")
    assert (moment.estimate, moment.run_.task) == (pytest.approx(26), "moments")
    report, sent, rounds = unpickled("run")
    assert (report.to_json(), report.bytes, report.rounds) == (release.answers["run"], sent, rounds)
    assert unpickled("RunInfo").to_json()["report"]["task"] == "pca"


@pytest.mark.parametrize("release", having("prepared_shards"), ids=str)
def test_pickled_shards_keep_their_preparation(release, unpickled):
    then, now = release.answers["prepared_shards"], thinwire.PCA(2).fit(unpickled("Shards-counts"))
    assert then.items() <= now.run_.preparation.items()
    shares = 10 * ROWS / ROWS.sum(axis=1, keepdims=True)
    assert Oracle(np.log1p(shares), 2, centre=True).ratio(now.components_) <= 1.01


@pytest.mark.parametrize("release", having("errors"), ids=str)
def test_pickled_errors_are_caught_as_before(release, unpickled):
    for error, bases in zip(unpickled("errors"), release.answers["errors"].values(), strict=True):
        assert isinstance(error, thinwire.ThinwireError) and str(error) == "why"
        assert set(bases) <= {base.__name__ for base in type(error).__mro__}


def test_the_newest_releases_pickles_name_each_of_its_public_classes():
    release = STORED[RELEASES[-1]]
    paths = release.folder.glob("pickles/*.pickle")
    named = {name.rpartition(".")[2] for path in paths for name in classes_named_in(path)}
    places = {place.split(" is a ")[0] for place in release.surface["python"]}
    public = {name for name in places if inspect.isclass(getattr(thinwire, name, None))}
    assert public and public <= named


@every_release
def test_pickles_load_where_nothing_was_imported_first(release):
    code = "import pickle, sys; [pickle.load(open(path, 'rb')) for path in sys.argv[1:]]"
    paths = sorted(release.folder.glob("pickles/*.pickle"))
    assert subprocess.run([sys.executable, "-c", code, *paths]).returncode == 0


def test_a_class_is_found_though_every_package_above_it_is_gone(monkeypatch):
    modules = "thinwire.gone", "thinwire.gone.too", "thinwire.gone.too.module"
    monkeypatch.setitem(released_names.MOVED, modules[-1], thinwire.PCA.__module__)
    try:
        assert pickle.loads(f"c{modules[-1]}\nPCA\n.".encode()) is thinwire.PCA
    finally:
        vars(thinwire).pop("gone", None)
        for name in modules:
            sys.modules.pop(name, None)


def test_the_old_names_load_nothing_at_start_up():
    code = "import sys, thinwire; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {"numpy", *MOVED, *MOVED.values()} & set(loaded) == {"thinwire"}


def test_a_parameter_that_a_pickle_lacks_takes_its_default():
    estimator = thinwire.PCA(3, eps=0.2, whiten=True)
    del estimator.eps
    restored = pickle.loads(pickle.dumps(estimator))
    assert restored.get_params() == thinwire.PCA(3, whiten=True).get_params()
