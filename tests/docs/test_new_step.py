"""The manual's example of a step of preparation, added by its one line."""

import re

import numpy as np
import pandas as pd
import pytest

import thinwire
from tests.support import ROOT
from tests.support.clusters import dataset_of
from tests.support.command import thinwire as command
from tests.support.pages import reported
from tests.support.preparing import scores_at_sites
from tests.support.step_oracles import COUNTS, GAPPY, Oracle, filled
from tests.support.step_trials import PARTITIONS, assert_right_or_refused, fitted
from thinwire_common.errors import RefusedError
from thinwire_common.v1 import preparation_pb2 as pb
from thinwire_common.wire import handshake
from thinwire_coordinator.coordinator import Coordinator
from thinwire_data.prepare import wire
from thinwire_data.prepare.recipe import Recipe
from thinwire_data.prepare.steps import STEPS
from thinwire_data.sums import declaration
from thinwire_server.masking.preparation import admit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ORACLE = Oracle(
    {"unit_size": True}, COUNTS - 1, lambda x: x / abs(x).mean(axis=0), unsound=("sum",)
)


@pytest.fixture(autouse=True)
def step(tmp_path, monkeypatch):
    page = (ROOT / "docs/contributing/extending.md").read_text("utf-8")
    names = {"__name__": __name__}
    exec(re.search(r"## A step of preparation.*?```python\n(.*?)```", page, re.S)[1], names)
    monkeypatch.chdir(tmp_path)
    STEPS.append(names["UnitSize"])
    yield names["UnitSize"]
    STEPS[:] = [own for own in STEPS if own.name != "unit_size"]
    del declaration.declared()["absolute_sums"]


@pytest.mark.parametrize(("form", "masked"), [("dense", True), ("sparse", False)])
@pytest.mark.parametrize("partition", PARTITIONS)
def test_it_passes_the_trial_of_every_step(partition, form, masked):
    assert_right_or_refused("unit_size", ORACLE, partition, form, masked)


def test_it_follows_a_released_step_into_the_model_and_the_report(tmp_path):
    shards = thinwire.Shards(np.split(GAPPY, 2), missing="mean", unit_size=True)
    (model := thinwire.PCA(2, eps=0).fit(shards)).save("m.npz")
    scores = (ORACLE.prepared(filled(GAPPY)) - model.mean_) @ model.components_.T
    np.testing.assert_allclose(scores_at_sites([GAPPY], "m.npz", tmp_path), scores, atol=1e-8)
    np.save("rows.npy", GAPPY)
    assert not command("transform", "m.npz", "rows.npy", "--unit-size", "--out", "s.csv").status
    np.testing.assert_allclose(pd.read_csv("s.csv"), scores, atol=1e-8)
    assert "divided by its mean absolute value" in reported("m.npz").text


def test_a_reader_that_does_not_know_it_refuses_the_model(step):
    fitted(ORACLE).save("m.npz")
    assert np.load("m.npz")["format_version"] == 4
    STEPS.remove(step)
    with pytest.raises(thinwire.InputError, match="'unit_size' is unknown here"):
        thinwire.load("m.npz")


def test_a_released_peer_is_never_sent_it(monkeypatch):
    monkeypatch.setattr(handshake, "REVISION", handshake.NAMED_STEPS - 1)
    with pytest.raises(thinwire.PeerError, match="the coordinator does not know unit_size"):
        fitted(ORACLE)
    monkeypatch.setattr(Coordinator, "revision", lambda self: handshake.NAMED_STEPS)
    with pytest.raises(thinwire.PeerError, match="server site1 does not know unit_size"):
        fitted(ORACLE)


@pytest.mark.parametrize(
    ("name", "facts", "words"),
    [
        ("later", '{"later":true}', "'later' is unknown here"),
        ("unit_size", "{", "malformed"),
        ("unit_size", "[]", "malformed"),
        ("unit_size", '{"unit_size":3}', "True or False"),
    ],
)
def test_a_site_refuses_what_it_cannot_read(name, facts, words, monkeypatch):
    request = pb.Arrange(choices=pb.Preparation(steps=[pb.NamedStep(name=name, facts=facts)]))
    monkeypatch.setattr(wire, "arrange_step", lambda _: request)
    with pytest.raises(thinwire.InputError, match=f"site1.*{words}"):
        fitted(ORACLE)


def test_what_it_does_not_declare_is_refused_under_masks(step):
    request = wire.encode(Recipe([step(True).having(size_factors=np.ones(8))]))
    admit(request, "rows")
    for masked, words in (({}, "size_factors"), (None, "cannot be part of a masked run")):
        vars(step.terms)["masked"] = masked
        with pytest.raises(RefusedError, match=words):
            admit(request, "rows")


def test_a_keyword_that_no_step_has_is_refused():
    with dataset_of([COUNTS]) as dataset, pytest.raises(TypeError, match="unit_sise"):
        dataset.cluster.dataset("data", unit_sise=True)


def test_a_stored_model_of_version_4_opens_whole():
    path, rows = ROOT / "tests/fixtures/model-v4.npz", np.arange(24.0).reshape(8, 3) ** 2 % 11 - 3
    assert np.load(path)["format_version"] == 4
    prepared = ORACLE.prepared(rows)
    left, values, _ = np.linalg.svd(prepared - prepared.mean(axis=0), full_matrices=False)
    scores = thinwire.load(path).transform(rows)
    np.testing.assert_allclose(abs(scores), abs(left * values)[:, :2], atol=1e-10)
