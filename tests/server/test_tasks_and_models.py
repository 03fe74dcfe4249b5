"""Sites that allow only some tasks, and sites that keep models."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest

import thinwire as tw
from tests.scenarios import all_scenarios, assert_same_answer
from tests.server.test_policy import ask, audited, lines
from tests.support.clusters import cluster_over, handlers_for, run
from tests.support.command import thinwire
from tests.support.live import Process, coordinating
from tests.support.rig import PIECES, TASK, Rig
from thinwire.cli.cluster.kept_models import ModelFolder
from thinwire.models.model_file import read_model
from thinwire.runs.running import execute
from thinwire_common.errors import RefusedError
from thinwire_common.v1 import core_steps_pb2 as steps
from thinwire_common.v1 import selection_pb2 as selection
from thinwire_common.v1 import server_pb2 as pb
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_common.v1.server_pb2 import Request
from thinwire_common.wire import codec
from thinwire_coordinator.links.transport import InProcessTransport
from thinwire_coordinator.protocols.setup import layout
from thinwire_data.sums.declaration import declared
from thinwire_server.handler import Handler
from thinwire_server.masking.conditions import MaskConditions
from thinwire_server.steps.tasks import all_tasks, step_names

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
EVERY_TASK = frozenset(all_tasks())


def test_every_step_belongs_to_a_task():
    families = Request.DESCRIPTOR.oneofs_by_name["family"].fields
    steps = {field.message_type.name for own in families for field in own.message_type.fields}
    assert steps - {"Pool"} == set(step_names()) - set(declared())


@pytest.mark.parametrize("scenario", all_scenarios(), ids=lambda scenario: scenario.name)
def test_a_task_takes_only_its_own_steps_and_leaves_its_model(scenario, tmp_path):
    """The name that a run gives its task holds it to that task's steps."""
    keeper = ModelFolder(folder := tmp_path / "kept", 1).keep
    pieces = scenario.pieces(tmp_path)
    terms = {"allowed_tasks": EVERY_TASK, "keeper": keeper, "preparation": scenario.preparation}
    result = run(pieces, scenario.partition, scenario.task, output_folder=tmp_path, **terms)
    tells_of_rows = "rows" in result.arrays or (
        result.task == "spsd" and "landmarks" in result.arrays
    )
    if tells_of_rows or result.task in ("moments", "correlations", "transform"):
        assert not folder.exists()
        return
    (path,) = folder.iterdir()
    kept = read_model(path)
    assert kept.labels == result.labels and kept.run.run_id == result.run.run_id
    assert set(kept.arrays) == set(result.arrays) - ({"vectors"} if kept.task == "css" else set())
    for name, array in kept.arrays.items():
        np.testing.assert_allclose(array, result.arrays[name], 1e-12, 1e-12, strict=True)
    tw.load(path)


def test_a_refusal_names_the_site_and_the_task_and_is_recorded(tmp_path):
    (strict,) = audited(
        PIECES[:1], log := tmp_path / "audit", allowed_tasks=frozenset({"ridge", "css"})
    )
    with (
        Rig([*handlers_for(PIECES[1:2]), strict]) as rig,
        pytest.raises(RefusedError, match=r"server site2 .*only css, ridge.*is of pca"),
    ):
        rig.run()
    (line,) = lines(log)
    assert (line["task"], line["dataset"], line["outcome"]) == ("pca", "data", "refused")


@pytest.mark.parametrize(
    ("allowed", "label", "task", "said"),
    [
        (
            "pca",
            "pca",
            selection.CssTask(k=2, p=1),
            "a run of pca asks for DrawVectors, a step of css",
        ),
        ("pca,css", "pca", selection.CssTask(k=2, p=1), "DrawVectors"),
        ("pca", "", selection.KMeansTask(k=2), "the run asks for GroupRows, a step of kmeans"),
        ("ridge", "ridge", TASK, "a step of pca, svd"),
        ("kernel-pca", "kernel-pca", TASK, "a step of pca, svd"),
        ("svd", "", TASK, "the run is of pca"),
    ],
)
def test_a_false_or_missing_name_gains_nothing(monkeypatch, allowed, label, task, said):
    monkeypatch.setattr(layout, "_task_name", lambda run: label)
    with pytest.raises(RefusedError, match=said):
        run(PIECES, "rows", task, allowed_tasks=frozenset(allowed.split(",")))


def test_a_coordinator_that_names_no_task_runs_those_allowed(monkeypatch):
    monkeypatch.setattr(layout, "_task_name", lambda run: "")
    allowed = run(PIECES, "rows", TASK, allowed_tasks=frozenset({"pca"}))
    assert_same_answer(allowed, run(PIECES, "rows", TASK))


def test_a_place_that_travels_with_a_step_is_checked_too():
    (handler,) = handlers_for(PIECES[:1], allowed_tasks=frozenset({"embed"}))
    ask(handler, steps.Open(dataset="data"))
    assert ask(handler, steps.Place(rows=30, columns=12), 1).failure.kind == pb.Failure.KIND_REFUSED


def test_an_unknown_task_is_named_at_start():
    done = thinwire("serve", "--listen", "127.0.0.1:0", "--data", "x=x", "--allow-tasks", "pca,pac")
    assert done.status == 2 and "kmeans" in done.err and "not 'pac'" in done.err


@pytest.mark.parametrize(
    "estimator",
    [tw.PCA(2, scale=True), tw.KMeans(2, scale=True), tw.KernelRidge(8, scale=True)],
    ids=lambda estimator: type(estimator).__name__,
)
def test_sites_that_require_masks_keep_a_model_of_prepared_data(estimator, tmp_path):
    rng = np.random.default_rng(0)
    frames = [pd.DataFrame(rng.normal(size=(40, 4))).add_prefix("c") for _ in range(3)]
    tables = [handler.site.datasets["data"].table for handler in handlers_for(frames)]
    tables = [dataclasses.replace(table, target=list(map(str, range(40)))) for table in tables]
    terms = {"masks": MaskConditions(are_required=True), "allowed_tasks": EVERY_TASK}
    handlers = handlers_for(tables, keeper=ModelFolder(tmp_path, 1).keep, **terms)
    with cluster_over(map(InProcessTransport, handlers)) as cluster:
        estimator.fit(cluster.dataset("data", entrywise="huber:1"))
    (path,) = tmp_path.iterdir()
    apply = "predict" if hasattr(estimator, "predict") else "transform"
    ours, theirs = (getattr(model, apply)(frames[0]) for model in (tw.load(path), estimator))
    np.testing.assert_allclose(ours, theirs, atol=1e-9)


def test_only_the_last_models_stay_and_only_in_the_folder(tmp_path):
    (folder := tmp_path / "out").mkdir()
    (mine := folder / "..%2Fup-best.pca.npz").write_text("the site's own")
    (handler,) = handlers_for(PIECES[:1], keeper=ModelFolder(folder, 2).keep)
    handler.site.datasets["../up"] = handler.site.datasets["data"]
    with cluster_over([InProcessTransport(handler)]) as cluster:
        names = ["data", *["../up"] * 3]
        runs = [execute(cluster.dataset(name), TASK).run.run_id for name in names]
    expected = [f"data-{runs[0]}.pca.npz", *(f"..%2Fup-{own}.pca.npz" for own in runs[2:])]
    assert {path.name for path in tmp_path.rglob("*")} == {"out", mine.name, *expected}


@pytest.mark.parametrize(
    "fields",
    [
        {"task": "../pca"},
        {"arrays": {"../x": {"values": codec.encode(np.ones(1))}}},
        {"arrays": {"file": {"values": codec.encode(np.ones(1))}}},
        {"arrays": {"x": {"shape": [2], "values": codec.encode(np.ones(1))}}},
        {"arrays": {"components": {}}},
        {"labels": {"columns": {}}},
        {"report": codec.encode_labels(["3"])},
        {"report": codec.encode_labels([json.dumps({"features": 1, "kernel": 1})])},
    ],
)
def test_a_model_that_makes_no_sense_is_not_written(tmp_path, fields):
    (handler,) = handlers_for(PIECES[:1], keeper=ModelFolder(tmp_path / "out", 1).keep)
    ask(handler, steps.Open(dataset="data"))
    step = steps.KeepModel(**{"task": "pca", "report": codec.encode_labels(["{}"])} | fields)
    assert ask(handler, step, 1).core.model_kept.problem
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_a_site_that_cannot_write_or_a_budget_without_room_fails_no_run(tmp_path):
    (tmp_path / "file").touch()
    plain = run(PIECES, "rows", TASK)
    result = run(PIECES, "rows", TASK, keeper=ModelFolder(tmp_path / "file", 1).keep)
    np.testing.assert_array_equal(result.arrays["components"], plain.arrays["components"])
    assert "site1: it could not keep the model: cannot use the output" in result.run.notes[0]
    exact, kept = LowRankTask(k=2, protocol="tsqr"), []
    budget = run(PIECES, "rows", exact).run.bytes.total + 600
    result = run(PIECES, "rows", exact, max_bytes=budget, keeper=kept.append)
    assert not kept and "no room" in result.run.notes[0] and result.run.bytes.total <= budget


def test_a_site_that_restarts_before_the_last_round_still_keeps_the_model():
    class Restarting(InProcessTransport):
        def exchange(self, frames, tally):
            if frames[0].whole.core.HasField("keep_model") and not restarts:
                restarts.append(super().__init__(Handler(handler.site)))
            return super().exchange(frames, tally)

    kept, restarts = [], []
    (handler,) = handlers_for(PIECES[:1], keeper=kept.append)
    with cluster_over([Restarting(handler)]) as cluster:
        result = execute(cluster.dataset("data"), TASK)
    assert restarts
    np.testing.assert_allclose(kept[0].arrays["components"], result.arrays["components"])


def test_a_standing_site_scores_its_rows_with_its_own_copy(tmp_path):
    pd.DataFrame(PIECES[0]).add_prefix("c").to_csv(data := tmp_path / "a.csv", index=False, sep=";")
    (tmp_path / "site.toml").write_text("[datasets.d]\npath = 'a.csv'\ndelimiter = ';'\n")
    flags = ("--datasets", tmp_path / "site.toml", "--output", tmp_path / "out")
    flags += ("--allow-tasks", "pca", "--listen", "127.0.0.1:0", "--log-format", "json")
    with Process("serve", *flags) as server:
        with coordinating([server.event("listening")["address"]]) as address:
            remote = ("--coordinator", address, "--dataset", "d", "-k", 2)
            assert thinwire("pca", *remote, "--out", tmp_path / "m.npz").status == 0
            assert "the run is of kmeans" in thinwire("kmeans", *remote).err
        kept = server.event("model_kept")["file"]
    for name, model in (("ours", kept), ("theirs", tmp_path / "m.npz")):
        assert thinwire("transform", model, data, "--out", tmp_path / f"{name}.csv").status == 0
    ours, theirs = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("ours", "theirs"))
    np.testing.assert_allclose(ours, theirs, atol=1e-12)
    assert thinwire("report", kept, "--out", tmp_path / "page.html").status == 0
