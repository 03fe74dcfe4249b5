import pytest

from tests.scenarios import all_scenarios, assert_same_answer
from tests.support.clusters import run


@pytest.mark.parametrize("scenario", all_scenarios(), ids=lambda scenario: scenario.name)
def test_every_transport_gives_the_same_answer_and_bytes(scenario, tmp_path):
    pieces = scenario.pieces(tmp_path)
    terms = {"output_folder": tmp_path} if scenario.check_files else {}
    local, *remotes = (
        run(
            pieces,
            scenario.partition,
            scenario.task,
            transport=transport,
            preparation=scenario.preparation,
            **terms,
        )
        for transport in ("in-process", "grpc", "dial")
    )
    scenario.check(local)
    assert local.run.shipping_bytes > 0
    for remote in remotes:
        assert_same_answer(local, remote)
        assert [(r.name, r.servers) for r in local.run.rounds] == [
            (r.name, r.servers) for r in remote.run.rounds
        ]
    assert local.run.bytes.total == sum(r.up + r.down for r in local.run.rounds) > 0
