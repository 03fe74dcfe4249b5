"""What users stored with the release opens whole."""

import hashlib
import json
import pickle
import shutil
import subprocess
import sys

import joblib
import numpy as np
import pytest
from sklearn.base import clone

import thinwire
from tests.release import estimators
from tests.release.stored import ANSWERS, FOLDER
from tests.support import FIXTURES
from tests.support.clusters import handlers_for
from tests.support.command import thinwire as command
from tests.support.matrices import Oracle
from tests.support.rig import Rig
from thinwire.released_names import MOVED
from thinwire_coordinator.runs.durable_store import FILE_NAME
from thinwire_server.audit import AuditLog
from thinwire_server.handler import Handler

# Of the list of every released fixture's SHA-256. A later format gets files and a list of its own.
LIST_SHA256 = "def6ec24ea1e7e05b7a5b5e988e8fd3868bd508fd4307cb988b529dbb984c26e"
ROWS = estimators.rows().to_numpy()


@pytest.fixture(params=["pickle", "joblib"])
def unpickled(request):
    def read(name):
        path = FOLDER / "pickles" / f"{name}.{request.param}"
        return joblib.load(path) if request.param == "joblib" else pickle.loads(path.read_bytes())

    return read


def assert_answers(answers, expected):
    for method, values in expected.items():
        if np.asarray(values).dtype.kind == "f":
            # Some are in single precision, whose rounding differs between processors.
            np.testing.assert_allclose(answers[method], values, rtol=1e-4, atol=1e-5)
        else:
            np.testing.assert_array_equal(answers[method], values)


def test_no_fixture_was_written_again():
    listing = (FOLDER / "SHA256SUMS").read_bytes()
    assert hashlib.sha256(listing).hexdigest() == LIST_SHA256
    for digest, name in map(str.split, listing.decode().splitlines()):
        assert hashlib.sha256((FIXTURES / name).read_bytes()).hexdigest() == digest, name


@pytest.mark.parametrize("name", ANSWERS["pickles"])
def test_a_pickled_estimator_works_as_before(name, unpickled, tmp_path):
    estimator, expected = unpickled(name), ANSWERS["pickles"][name]
    kind = name.split("-")[0]
    assert type(estimator) is getattr(thinwire, kind)
    assert_answers(estimators.answers(estimator), expected)
    assert_answers(estimators.answers(pickle.loads(pickle.dumps(estimator))), expected)
    estimator.save(tmp_path / "model.npz")
    assert_answers(estimators.answers(thinwire.load(tmp_path / "model.npz")), expected)

    fresh = clone(estimator)
    assert fresh.get_params() == estimator.get_params()
    assert repr(fresh) == repr(estimator)
    fresh.fit(*estimators.arguments(kind))
    assert set(estimators.fitted_attributes(estimator)) <= set(dir(fresh))
    estimator.fit(*estimators.arguments(kind))
    assert_answers(estimators.answers(estimator), estimators.answers(fresh))


def test_a_pickled_stream_goes_on(unpickled):
    estimator = unpickled("partial_fit").partial_fit(estimators.rows()[25:])
    assert_answers(estimators.answers(estimator), ANSWERS["partial_fit"])


def test_other_pickled_objects(unpickled):
    model = unpickled("unfitted").fit(unpickled("Shards"))
    assert Oracle(ROWS, 3, centre=True).ratio(model.components_) <= 1.1
    assert (model.eps, model.run_.servers) == (0.1, 2)
    files = unpickled("Shards-files")
    assert vars(files) == vars(thinwire.Shards(files.pieces, "sum", match="union", row_id="id"))
    moment = unpickled("moments")
    assert (moment.estimate, moment.run_.task) == (pytest.approx(26), "moments")
    report, sent, rounds = unpickled("run")
    assert (report.to_json(), report.bytes, report.rounds) == (ANSWERS["run"], sent, rounds)
    assert unpickled("RunInfo").to_json()["report"]["task"] == "pca"


def test_pickles_load_where_nothing_was_imported_first():
    code = "import pickle, sys; [pickle.load(open(path, 'rb')) for path in sys.argv[1:]]"
    subprocess.run([sys.executable, "-c", code, *FOLDER.glob("pickles/*.pickle")], check=True)


def test_the_old_names_load_nothing_at_start_up():
    code = "import sys, thinwire; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", *MOVED, *MOVED.values()} & set(loaded)


def test_a_parameter_that_a_pickle_lacks_takes_its_default():
    estimator = thinwire.PCA(3, eps=0.2, whiten=True)
    del estimator.eps
    restored = pickle.loads(pickle.dumps(estimator))
    assert restored.get_params() == thinwire.PCA(3, whiten=True).get_params()


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@pytest.mark.parametrize("name", ANSWERS["models"])
def test_a_model_gives_the_same_answers(name):
    model, expected = thinwire.load(FOLDER / f"models/{name}.npz"), ANSWERS["models"][name]
    assert type(model).__name__ == expected["class"]
    new = estimators.SENTENCES[:5] if name == "embed" else np.array(ANSWERS["rows"])
    assert_answers({m: getattr(model, m)(new) for m in expected["answers"]}, expected["answers"])
    if name != "features":  # which no run makes
        with np.load(FOLDER / f"models/{name}.npz") as members:
            assert json.loads(members["run"].item()).items() <= model.run_.to_json().items()


@pytest.mark.parametrize(
    "name", sorted({*ANSWERS["models"], "moments", "correlations"} - {"features"})
)
def test_every_runs_file_makes_a_report(name, tmp_path):
    finished = command("report", FOLDER / f"models/{name}.npz", "--out", tmp_path / "report.html")
    assert finished.status == 0, finished.err
    assert "</html>" in (tmp_path / "report.html").read_text()


def test_the_run_store_gives_its_ended_run_and_resumes_the_other(tmp_path):
    """Its coordinator died in the third round of the second run."""
    shutil.copy(FOLDER / "runs.sqlite", tmp_path / FILE_NAME)
    with Rig(handlers_for(np.split(ROWS, 2)), state=tmp_path) as rig:
        resumed, ended = (rig.result(info.run_id) for info in rig.cluster.runs())
    assert ANSWERS["stored"]["report"].items() <= ended.run.to_json().items()
    assert ended.arrays["components"].tolist() == ANSWERS["stored"]["components"]
    assert resumed.run.seed == 1
    assert Oracle(ROWS, 2, centre=True).ratio(resumed.arrays["components"]) <= 1.1


def test_the_audit_log_goes_on_with_the_same_keys(tmp_path):
    path = shutil.copy(FOLDER / "audit.jsonl", tmp_path / "audit.jsonl")
    before = path.read_text()
    (site,) = (handler.site for handler in handlers_for([ROWS]))
    with Rig([Handler(site, AuditLog(path))]) as rig:
        rig.run()
    assert path.read_text().startswith(before)
    lines = [json.loads(line) for line in path.read_text().splitlines()]
    then, now = lines[0], lines[before.count("\n")]
    assert {key: type(now[key]) for key in then} == {key: type(then[key]) for key in then}
