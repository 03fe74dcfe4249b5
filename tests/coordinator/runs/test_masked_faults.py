"""Masked runs, with each fault at each of their rounds."""

import math
import sys
from collections import Counter

import numpy as np
import pytest

from tests.scenarios import assert_same_answer
from tests.support import SEEDS
from tests.support import rig as faults
from tests.support.clusters import handlers_for
from tests.support.dial_rig import DialRig
from tests.support.masks import guarded_handlers, spectrum
from tests.support.rig import Rig, halt, outage, places, spec_for
from thinwire_common.errors import PeerError
from thinwire_common.v1.kernels_pb2 import FeaturePcaTask, Kernel, RandomFeatures, RidgeTask
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_common.v1.selection_pb2 import GeneralNmfTask, KMeansTask
from thinwire_common.wire.masks.keys import PairSecrets
from thinwire_coordinator.runs.durable_store import DurableStore
from thinwire_data.table import Table
from thinwire_server.handler import Handler

IN_TRANSIT = [
    faults.dropped_reply,
    faults.late_reply,
    faults.repeated_reply,
    faults.corrupt_reply,
    faults.dropped_request,
    faults.corrupt_request,
    faults.repeated_request,
]
WHOLE = spectrum(60, 36, decay=0.5)
POLYNOMIAL = Kernel(name="polynomial", degree=2)
FEATURES = RandomFeatures(method="tensorsketch", size=4)
CASES = {
    "rows": (np.split(WHOLE, 3), LowRankTask(centre=True, k=2, eps=0.01, angle=1)),
    "columns": (np.split(WHOLE, 3, axis=1), LowRankTask(k=2, eps=0.1)),
    "sum": ([WHOLE, 2 * WHOLE, -WHOLE], LowRankTask(k=2, eps=0.1, angle=5)),
}
SETTINGS = [(partition, Rig) for partition in CASES]
SETTINGS += [(partition, DialRig) for partition in (CASES if SEEDS else ["columns"])]


class Case:
    def __init__(self, partition, rig_type=Rig):
        self.rig_type = rig_type
        pieces, task = CASES[partition]
        handlers = handlers_for(pieces)
        self.sites = [handler.site for handler in handlers]
        self.spec = spec_for(task, partition, masked=True)
        with self.rig() as rig:
            self.clean = rig.run(self.spec)
        self.places = list(places(self.clean))

    def rig(self, script=(), **options):
        handlers = [Handler(site) for site in self.sites]
        return self.rig_type(handlers, script, **options)


@pytest.fixture(scope="module", params=SETTINGS, ids=lambda s: f"{s[0]}-{s[1].__name__}")
def case(request):
    return Case(*request.param)


@pytest.fixture(autouse=True)
def no_mask_is_drawn_twice(monkeypatch):
    """A secret dither is drawn again for a row that wrapped, and is not counted."""
    drawn, honest = Counter(), PairSecrets.masks

    def counted(secrets, occasion):
        def streams(length):
            if sys._getframe(1).f_code.co_name != "_cancelling_dither":
                drawn.update((*pair, occasion) for pair in secrets._pairs)
            return honest(secrets, occasion)(length)

        return streams

    monkeypatch.setattr(PairSecrets, "masks", counted)
    yield
    assert set(drawn.values()) <= {1}


def test_faults_in_transit_change_only_the_bytes(case):
    with case.rig(dict.fromkeys(case.places, IN_TRANSIT)) as rig:
        result = rig.run(case.spec)
    assert not any(rig.script.values())
    assert_same_answer(result, case.clean)
    assert result.run.bytes.total == rig.carried > case.clean.run.bytes.total


def assert_same_model(result, clean):
    for name, array in clean.arrays.items():
        np.testing.assert_array_equal(result.arrays[name], array)


def test_a_server_that_restarts_in_any_round_brings_new_keys(case):
    for place in case.places if SEEDS or case.spec.low_rank.centre else case.places[::4]:
        with case.rig({place: [outage(50)]}) as rig:
            result = rig.run(case.spec)
        assert_same_model(result, case.clean)
        assert result.run.bytes.total == rig.carried
        offers = sum(round_.name == "offer keys" for round_ in result.run.rounds)
        assert offers == (2 if place[0] > 1 else 1)


@pytest.mark.parametrize(
    "task",
    [
        KMeansTask(k=2),
        GeneralNmfTask(k=2, tolerance=0.5),
        RidgeTask(kernel=POLYNOMIAL, features=FEATURES, classify=True, allows_linear=True),
        FeaturePcaTask(
            kernel=Kernel(name="rbf"),
            features=RandomFeatures(method="fourier", size=4),
            pca=LowRankTask(centre=True, k=1, eps=0.1),
        ),
    ],
    ids=["kmeans", "nmf", "ridge", "fourier-pca"],
)
def test_other_tasks_survive_a_lost_reply_in_every_round_and_a_restart(task):
    tables = [Table(abs(own[:, :3]), "site", target=list("ab" * 10)) for own in np.split(WHOLE, 3)]
    spec = spec_for(task, masked=True)
    with Rig(handlers_for(tables), {}) as rig:
        clean = rig.run(spec)
    script = {place: [faults.dropped_reply] for place in places(clean)}
    script[len(clean.run.rounds) - 3, 1] = [outage(5)]
    with Rig(handlers_for(tables), script) as rig:
        result = rig.run(spec)
    assert_same_model(result, clean)
    assert [round_.name for round_ in result.run.rounds].count("offer keys") == 2


def test_signed_keys_are_agreed_again_and_the_answer_is_as_accurate():
    """Their dither is secret, so no two runs agree to the last digit."""
    pieces, task = CASES["rows"]
    with Rig(guarded_handlers(pieces), {(9, 1): [outage(5)]}) as rig:
        result = rig.run(spec_for(task, masked=True))
    vectors = np.linalg.svd(WHOLE - WHOLE.mean(axis=0))[2][:2]
    cosines = np.abs(np.vecdot(result.arrays["components"], vectors))
    assert cosines.min() > math.cos(math.radians(1.5))  # the margin of every claim of an angle
    assert [round_.name for round_ in result.run.rounds].count("offer keys") == 2


def test_a_server_that_keeps_restarting_ends_the_run(case):
    script = {(number, 0): [outage(1)] for number in range(4, 200, 5)}
    with case.rig(script) as rig, pytest.raises(PeerError, match="lost their keys"):
        rig.run(case.spec)


def test_a_server_lost_for_good_is_named(case):
    number, index = case.places[-3]
    lost = pytest.raises(PeerError, match=rf"site{index + 1} .*no answer for 60 s")
    with case.rig({(number, index): [outage(math.inf)]}) as rig, lost:
        rig.run(case.spec)


@pytest.mark.parametrize("parity", [0, 1])
@pytest.mark.parametrize("server_restarts", [False, True])
def test_a_coordinator_killed_in_every_round(case, parity, server_restarts, tmp_path):
    """After a server's restart, the journal holds an abandoned attempt and then another."""
    script = {place: [halt(after_step=place[0] % 2 == parity)] for place in case.places}
    if server_restarts:
        script[case.places[5]].append(outage(1))
    with case.rig(script, state=tmp_path) as rig:
        run_id = rig.coordinator.start(case.spec)
        for _ in script:
            rig.await_halt()
            rig.restart_coordinator()
        assert_same_model(rig.result(run_id), case.clean)


@pytest.mark.parametrize("masked", [True, False])
def test_an_ended_run_leaves_no_reply_on_the_disk(masked, tmp_path, monkeypatch):
    replies, honest, stored = [], DurableStore.finish, []

    def on_disk():
        return b"".join(path.read_bytes() for path in tmp_path.iterdir())

    def finish(store, info, result):
        for number in range(info.rounds_done):
            replies.extend(filter(None, store.read(info.run_id, number).replies))
        stored.append(on_disk())
        honest(store, info, result)

    monkeypatch.setattr(DurableStore, "finish", finish)
    pieces, task = CASES["rows"]
    with Rig(handlers_for(pieces), state=tmp_path) as rig:
        rig.run(spec_for(task, masked=masked))
        after = on_disk()
    ends = [data[-24:] for reply in replies if len(data := reply.SerializeToString()) > 150]
    assert sum(end in stored[0] for end in ends) > len(ends) / 2
    assert not any(end in after for end in ends)
