"""Faults upon faults, and what they may cost."""

import itertools

import numpy as np
import pandas as pd
import pytest

from tests.scenarios import assert_same_answer
from tests.support import rig as faults
from tests.support import seeds
from tests.support.clusters import handlers_for
from tests.support.rig import PIECES, Rig, halt, outage, places, spec_for
from thinwire_common.errors import InputError, LimitError, PeerError
from thinwire_common.v1 import server_pb2 as pb
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_common.wire import framing
from thinwire_coordinator.coordinator import Coordinator
from thinwire_coordinator.links.transport import Server, UnreachableError

MIXTURE = [
    faults.dropped_request,
    faults.dropped_reply,
    faults.corrupt_request,
    faults.corrupt_reply,
    outage(5),
    outage(5, restarts=False),
]


@pytest.fixture(scope="module")
def clean():
    with Rig() as rig:
        return rig.run()


def untouched(wire, frames, tally):
    return wire.receive(wire.send(frames, tally), tally)


def new_data(wire, frames, tally):
    wire.restart(handlers_for([PIECES[wire.index] + 1e-3])[0].site)
    raise UnreachableError("the connection was lost")


def random_script(seed, clean):
    rng, choices = np.random.default_rng(seed), [*MIXTURE, untouched]
    return {place: rng.choice(choices, rng.integers(5)) for place in places(clean)}


@pytest.mark.parametrize("seed", seeds(10))
def test_faults_during_recovery_are_survived(clean, seed):
    with Rig(script=random_script(seed, clean)) as rig:
        result = rig.run()
    assert_same_answer(result, clean)
    assert result.run.bytes.total == rig.carried


def test_retries_never_pass_the_byte_budget(clean):
    endings = set()
    for seed, factor in itertools.product(seeds(6), (0.3, 1.05, 1.3, 2, 3, 30)):
        budget = int(factor * clean.run.bytes.total)
        with Rig(script=random_script(seed, clean)) as rig:
            try:
                assert rig.run(spec_for(max_bytes=budget)).run.bytes.total == rig.carried
                endings.add("done")
            except InputError as error:
                assert "--max-bytes" in str(error)
                endings.add("no room to retry" if "retr" in str(error) else "too small")
        assert rig.carried <= budget
    assert {"done", "no room to retry"} <= endings


def test_a_budget_that_an_earlier_rounds_retries_used_up_says_so(clean):
    needed = clean.run.bytes.total
    with Rig() as rig:
        rig.run(spec_for(max_bytes=int(1.4 * needed)))
    for retries in range(4, 11):
        script = {(1, index): [faults.corrupt_reply] * retries for index in range(3)}
        with Rig(script=script) as rig, pytest.raises(LimitError, match="retries"):
            rig.run(spec_for(max_bytes=int(1.4 * needed)))


def test_a_failure_message_cannot_pass_the_byte_budget():
    for budget in range(1, 260, 7):
        with Rig() as rig, pytest.raises(InputError):
            spec = spec_for(max_bytes=budget)
            spec.dataset = "unknown"
            rig.run(spec)
        assert rig.carried <= budget


def test_a_killed_coordinator_remembers_what_it_spent(tmp_path):
    """On one server: another's reply could be lost with the coordinator, and so not be counted."""
    with Rig(handlers_for(PIECES[:1])) as rig:
        clean = rig.run(spec_for(max_bytes=10**6))  # under a budget, steps share no rounds
    number, index = max(places(clean), key=lambda place: clean.run.rounds[place[0]].up)
    budget = int(1.6 * clean.run.bytes.total)
    script = {(number, index): [faults.corrupt_reply, halt(True)] * 5}
    with Rig(handlers_for(PIECES[:1]), script, state=tmp_path) as rig:
        run_id = rig.coordinator.start(spec_for(max_bytes=budget))
        while rig.cluster.show(run_id).state not in ("failed", "done"):
            if rig.halted.acquire(timeout=0.02):
                rig.restart_coordinator()
        with pytest.raises(LimitError, match="retr"):
            rig.result(run_id)
    assert len(rig.script[number, index]) <= 8, "it was never killed"
    assert rig.carried <= budget


def test_new_data_is_refused_at_every_round_after_the_first(clean):
    for place in list(places(clean))[1:]:
        with Rig(script={place: [new_data]}) as rig, pytest.raises(PeerError, match="changed"):
            rig.run()


def test_new_data_is_refused_though_the_reply_that_shows_it_is_lost():
    script = {(1, 0): [new_data, untouched, faults.dropped_reply]}
    with Rig(script=script) as rig, pytest.raises(PeerError, match="changed"):
        rig.run()


def test_new_data_is_refused_though_the_coordinator_dies_before_it_sees_that(tmp_path):
    with Rig(script={(1, 0): [new_data, untouched, halt(True)]}, state=tmp_path) as rig:
        run_id = rig.coordinator.start(spec_for())
        rig.await_halt()
        rig.restart_coordinator()
        with pytest.raises(PeerError, match="changed"):
            rig.result(run_id)


def test_both_sides_may_restart_together(clean, tmp_path):
    with Rig(script={(4, 1): [halt(True)]}, state=tmp_path) as rig:
        run_id = rig.coordinator.start(spec_for())
        rig.await_halt()
        rig.coordinator.close()
        for wire in rig.wires:
            wire.restart()
        rig.start_coordinator()
        assert_same_answer(rig.result(run_id), clean)


def test_a_step_that_always_brings_its_server_down_ends_the_run():
    failed = pytest.raises(PeerError, match=r"site2 .*failed 12 times")
    with Rig(script={(2, 1): [outage(1)] * 100}) as rig, failed:
        rig.run()


def test_a_server_that_never_answered_is_not_waited_for():
    def absent(*_):
        raise UnreachableError("nothing is listening there", never_reached=True)

    with Rig() as rig:
        rig.wires[2].ping = absent
        with pytest.raises(PeerError, match=r"site3 .*cannot be reached: nothing is listening"):
            rig.run()
        assert rig.clock.now() <= 3


def test_the_time_taken_to_notice_a_freeze_counts_towards_the_patience():
    def frozen(wire, frames, tally):
        wire.rig.clock.time += 15
        wire.down_until = np.inf
        raise UnreachableError("it does not respond", silent_for=15)

    with Rig(script={(3, 0): [frozen]}, patience=20) as rig:
        with pytest.raises(PeerError, match="no answer for 20 s"):
            rig.run()
        assert 19 < rig.clock.now() <= 20


@pytest.mark.parametrize(
    ("field", "words"), [("wire_version", "version"), ("sampler_fingerprint", "sampler")]
)
def test_a_server_of_another_make_is_refused(field, words):
    def other(wire, frames, tally):
        reply = framing.join(wire.send(frames, tally), pb.Reply)
        setattr(reply.core.description, field, 99)
        return framing.split(reply, pb.ReplyFrame)

    with Rig(script={(0, 1): [other]}) as rig, pytest.raises(PeerError, match=f"site2.*{words}"):
        rig.run()


def test_one_server_listed_twice_is_refused():
    one, other = handlers_for(PIECES[:2])
    with Rig([one, other, one]) as rig:
        with pytest.raises(InputError, match="site1 and site3 are one server"):
            rig.run()
        twice = [Server(name, "host:1", rig.wires[0]) for name in "ab"]
        with pytest.raises(InputError, match="host:1 is listed twice"):
            Coordinator(twice)


def test_cached_labels_change_the_bytes_and_not_the_answer_even_across_a_restart(tmp_path):
    rng = np.random.default_rng(1)
    names = [f"column {number}" for number in range(60)]
    data = rng.normal(size=(600, 60)) * 0.9 ** np.arange(60)
    tables = [pd.DataFrame(part, columns=names) for part in np.array_split(data, 3)]
    spec = spec_for(LowRankTask(centre=True, k=2, eps=0.01, protocol="fss"))
    with Rig(handlers_for(tables), state=tmp_path) as rig:
        cold = rig.run(spec)
        rig.script = {(3, 0): [outage(1)], (4, 0): [halt(True)]}
        run_id = rig.coordinator.start(spec)
        rig.await_halt()
        rig.restart_coordinator()
        warm = rig.result(run_id)
    assert_same_answer(warm, cold)
    assert cold.run.rounds[1].name == "column labels"
    assert cold.run.rounds[1].up > 0 == warm.run.rounds[1].up


def test_a_run_that_the_server_dropped_for_room_carries_on(clean):
    def crowded(wire, frames, tally):
        request = framing.join(frames, pb.Request)
        for run in range(1, 100):
            other = pb.Request(run=run, core={"open": {"dataset": "data"}})
            wire.handler.step(framing.split(other, pb.RequestFrame))
        assert wire.handler.conversations.count() <= 64
        reply = untouched(wire, frames, tally)
        assert reply[0].whole.failure.kind == pb.Failure.KIND_FORGOTTEN, request
        return reply

    with Rig(script={(3, 0): [crowded]}) as rig:
        assert_same_answer(rig.run(), clean)
