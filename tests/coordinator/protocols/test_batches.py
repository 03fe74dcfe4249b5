"""Steps that share a round: what they save, and what a site still checks."""

import dataclasses
import json

import numpy as np
import pytest

from tests.support.clusters import dataset_of, handlers_for
from tests.support.matrices import Oracle, spread
from tests.support.rig import Rig, dropped_reply, outage, spec_for
from thinwire.runs.running import execute
from thinwire_common.errors import CorruptError
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_common.v1.preparation_pb2 import ApplyRecipe
from thinwire_common.v1.server_pb2 import Reply, Request, RequestFrame
from thinwire_common.wire import batches, codec, envelope, framing, handshake
from thinwire_coordinator.protocols.batches import batched, together
from thinwire_coordinator.protocols.low_rank.lobpcg.search import Search
from thinwire_coordinator.protocols.rounds import Run
from thinwire_server.audit import AuditLog
from thinwire_server.handler import Handler

MATRIX = np.random.default_rng(0).normal(size=(500, 300)) * np.arange(1, 301) ** -0.25
TASK = LowRankTask(centre=True, k=4, eps=0.01, angle=0.1, protocol="lobpcg")


def solved(partition):
    with dataset_of(spread(MATRIX, partition), partition) as dataset:
        result = execute(dataset, TASK, 0)
    angles = Oracle(MATRIX, TASK.k, True).angles(result.arrays["components"], [])
    assert result.run.angle_reached
    assert angles.max() <= TASK.angle
    return result.run


@pytest.mark.parametrize("partition", ["rows", "sum"])
def test_an_iteration_takes_fewer_rounds_than_with_older_servers(partition, monkeypatch):
    now = solved(partition)
    monkeypatch.setattr(handshake, "REVISION", handshake.BATCHES - 1)
    before = solved(partition)
    assert not any("+" in round_.name for round_ in before.rounds)
    assert len(now.rounds) <= 0.75 * len(before.rounds)
    assert now.bytes.total <= 1.15 * before.bytes.total


@pytest.mark.parametrize("partition", ["rows", "sum"])
def test_a_wrong_forecast_costs_no_accuracy(partition, monkeypatch):
    true, rng = Search.next_coefficients, np.random.default_rng(0)

    def wrong(search, side, vectors, ritz):
        coefficients = true(search, side, vectors, ritz)
        coefficients[:, side.size :] *= rng.uniform(-1, 3, len(vectors))
        return coefficients

    monkeypatch.setattr(Search, "next_coefficients", wrong)
    solved(partition)


@pytest.mark.parametrize("fault", [dropped_reply, outage(1)])
def test_a_fault_in_a_shared_round_changes_nothing(fault):
    pieces = spread(MATRIX, "rows")
    with Rig(handlers_for(pieces)) as rig:
        clean = rig.run(spec_for(TASK))
    shared = [number for number, round_ in enumerate(clean.run.rounds) if "+" in round_.name]
    with Rig(handlers_for(pieces), {(number, 1): [fault] for number in shared[:3]}) as rig:
        faulty = rig.run(spec_for(TASK))
    assert faulty.run.bytes.total > clean.run.bytes.total
    assert np.array_equal(faulty.arrays["components"], clean.arrays["components"])


def batch(*steps):
    return pb.Batch(steps=[envelope.wrap(step, pb.CoreStep()) for step in steps])


def last_reply(handler, *steps, opening=None):
    for number, step in enumerate([opening or pb.Open(dataset="data"), *steps]):
        request = envelope.wrap(step, Request(run=1, sequence=number))
        reply = framing.join(handler.step(framing.split(request, RequestFrame)), Reply)
    return reply


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (batch(pb.Moments(), pb.Open(dataset="data")), "Open cannot be part of a batch"),
        (batch(pb.Place(rows=500, columns=300)), "Place cannot be part of a batch"),
        (batch(batch(pb.Moments())), "Batch cannot be part of a batch"),
        (batch(*[pb.Moments()] * (batches.MOST_STEPS + 1)), "steps in a batch"),
    ],
)
def test_a_site_refuses_a_bad_batch(step, message):
    assert message in last_reply(handlers_for([MATRIX])[0], step).failure.message


def test_a_site_holds_each_step_to_its_conditions(tmp_path):
    site, log = handlers_for([MATRIX])[0].site, tmp_path / "audit.jsonl"
    step = batch(pb.Multiply(products=[pb.Product()]), pb.Moments())
    last_reply(Handler(site, AuditLog(log)), step)
    entry = json.loads(log.read_text().splitlines()[-1])
    assert (entry["step"], entry["matrices"]) == ("Multiply+Moments", [[500, 300]])
    assert entry["raw"]
    withholding = Handler(dataclasses.replace(site, withholds_raw=True))
    assert "withholds raw data" in last_reply(withholding, step).failure.message
    masked = pb.Open(dataset="data", masked_partition="rows")
    assert "rows apart" in last_reply(Handler(site), step, opening=masked).failure.message


@pytest.mark.parametrize(
    ("step", "complaint"),
    [
        (pb.Moments(), "cannot be part of a masked run"),
        (pb.Extend(begin=pb.SearchTerms(two_sided=True)), "rows apart"),
        (pb.Batch(), "cannot be part of a batch"),
    ],
)
def test_a_masked_batch_holds_only_steps_that_could_come_alone(step, complaint):
    masked, sums = pb.Open(dataset="data", masked_partition="rows"), batch(pb.Standardise(), step)
    assert complaint in last_reply(handlers_for([MATRIX])[0], sums, opening=masked).failure.message


def test_the_shares_of_a_masked_sum_give_no_gram_matrix():
    masked, step = pb.Open(dataset="data", masked_partition="sum"), pb.Gram()
    assert "linear" in last_reply(handlers_for([MATRIX])[0], step, opening=masked).failure.message


def test_a_share_with_an_origin_of_the_callers_takes_no_step_that_could_refuse_by_value():
    origin = pb.Standardise(restart_from=codec.encode_fine(np.ones(MATRIX.shape[1]), 0))
    reply = last_reply(handlers_for([MATRIX])[0], origin, ApplyRecipe())
    assert "only linear steps" in reply.failure.message


def run_with_batches():
    run = Run(spec_for(), ["north"])
    run.takes_batches = True
    return run


def test_a_waiting_step_goes_alone_before_one_that_cannot_share():
    run = run_with_batches()

    def protocol():
        yield from run.tell("centre", pb.Standardise())
        yield from run.ask("keep", pb.Keep(), pb.Done)
        yield from run.tell("unfold", pb.Fold())

    conversation = batched(run, protocol())
    rounds = [next(conversation), conversation.send([pb.Done()]), conversation.send([pb.Done()])]
    assert [round_.name for round_ in rounds] == ["centre", "keep", "unfold"]


@pytest.mark.parametrize(
    "replies", [[pb.ColumnMoments()], [pb.ColumnMoments(), pb.Done()], [pb.Done()] * 3]
)
def test_wrong_replies_to_a_batch_name_the_server(replies):
    run = run_with_batches()
    conversation = together(run, *(run.ask(n, pb.Moments(), pb.ColumnMoments) for n in "ab"))
    assert next(conversation).name == "a + b"
    reply = pb.BatchReply(replies=[envelope.wrap(own, pb.CoreReply()) for own in replies])
    with pytest.raises(CorruptError, match="server north sent the wrong"):
        conversation.send([reply])


@pytest.mark.parametrize(("rows", "is_refused"), [(320, True), (400, False)])
def test_a_gram_matrix_counts_as_raw_data_if_it_spans_the_rows(rows, is_refused):
    (site,) = handlers_for([MATRIX[:rows]], withholds_raw=True)
    assert ("withholds raw data" in last_reply(site, pb.Gram()).failure.message) is is_refused
