"""What users stored with each release opens whole."""

import hashlib
import json
import shutil

import numpy as np
import pytest

import thinwire
from tests.release import files, write
from tests.release.files import ROWS, assert_answers, done
from tests.release.stored import LIST_SHA256, STORED, each, having
from tests.support import FIXTURES
from tests.support.clusters import handlers_for
from tests.support.matrices import Oracle
from tests.support.rig import Rig
from thinwire_coordinator.runs.durable_store import FILE_NAME

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # the runs' notes
every_release = pytest.mark.parametrize("release", STORED.values(), ids=str)


def run_in(path):
    with np.load(path) as members:
        return json.loads(members["run"].item())


def is_within(then, now):
    """Later versions may add keys, at any depth."""
    if isinstance(then, dict) and isinstance(now, dict):
        return all(key in now and is_within(value, now[key]) for key, value in then.items())
    if isinstance(then, list) and isinstance(now, list):
        return len(then) == len(now) and all(map(is_within, then, now))
    return then == now


@every_release
def test_no_fixture_was_written_again(release):
    listing = (release.folder / "SHA256SUMS").read_bytes()
    assert hashlib.sha256(listing).hexdigest() == LIST_SHA256[release.commit]
    for digest, name in map(str.split, listing.decode().splitlines()):
        assert hashlib.sha256((FIXTURES / name).read_bytes()).hexdigest() == digest, name
    with pytest.raises(SystemExit, match="never written again"):
        write.main(release.commit)


@pytest.mark.parametrize(("release", "name"), each("models"), ids=str)
def test_a_model_gives_the_same_answers(release, name):
    path, expected = release.folder / f"models/{name}.npz", release.answers["models"][name]
    model, rows = thinwire.load(path), release.answers["rows"]
    assert type(model).__name__ == expected["class"]
    answers = files.model_answers(path, expected.get("input"), release.folder, rows)
    assert_answers(answers, expected["answers"])
    if "run_id" in run_in(path):  # no run makes random features
        assert run_in(path).items() <= model.run_.to_json().items()


@every_release
def test_every_runs_file_makes_a_report(release, tmp_path):
    paths = [path for path in release.folder.glob("models/*.npz") if "run_id" in run_in(path)]
    assert paths
    for path in paths:
        done("report", path, "--out", page := tmp_path / f"{path.stem}.html")
        assert "</html>" in page.read_text(), path.name


@every_release
def test_the_run_store_gives_its_ended_run_and_resumes_the_other(release, tmp_path):
    """Its coordinator died in the third round of the second run."""
    shutil.copy(release.folder / "runs.sqlite", tmp_path / FILE_NAME)
    with Rig(handlers_for(np.split(ROWS, 2)), state=tmp_path) as rig:
        resumed, ended = (rig.result(info.run_id) for info in rig.cluster.runs())
    assert release.answers["stored"]["report"].items() <= ended.run.to_json().items()
    assert ended.arrays["components"].tolist() == release.answers["stored"]["components"]
    assert resumed.run.seed == 1
    assert Oracle(ROWS, 2, centre=True).ratio(resumed.arrays["components"]) <= 1.1


@pytest.mark.parametrize("release", having("history"), ids=str)
def test_a_backup_shows_its_masked_prepared_and_failed_runs(release, tmp_path):
    shutil.copy(release.folder / "history.sqlite", tmp_path / FILE_NAME)
    with Rig(state=tmp_path) as rig:
        shown = [rig.cluster.show(info.run_id).to_json() for info in rig.cluster.runs()]
    assert is_within(release.answers["history"], shown)


@every_release
def test_the_audit_log_goes_on_with_the_same_keys(release, tmp_path):
    path = shutil.copy(release.folder / "audit.jsonl", tmp_path / "audit.jsonl")
    before = path.read_text()
    files.audit_some_runs(path)
    assert path.read_text().startswith(before)
    then, now = before.splitlines(), path.read_text().removeprefix(before).splitlines()
    assert files.typed_keys(then[:1]) <= files.typed_keys(now[:1])
    assert files.typed_keys(then) <= files.typed_keys(now)


@pytest.mark.parametrize("release", having("datasets"), ids=str)
def test_a_datasets_file_means_the_same(release):
    now = files.datasets_in(release.folder / "datasets/site.toml")
    assert is_within(release.answers["datasets"], now), now
