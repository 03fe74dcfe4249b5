"""Every protocol, with each fault at each of its rounds."""

import copy
import dataclasses
import math
from dataclasses import dataclass

import pytest

from tests.scenarios import Scenario, all_scenarios, assert_same_answer
from tests.support import SEEDS
from tests.support import rig as faults
from tests.support.clusters import handlers_for
from tests.support.dial_rig import DialRig
from tests.support.rig import Rig, halt, outage, places, spec_for
from thinwire.runs.result import Result
from thinwire_common.errors import PeerError
from thinwire_data.prepare import wire
from thinwire_data.prepare.recipe import Recipe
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
# What meets each round's successive attempts. The long test also tries each fault alone.
SCRIPTS = {"all-in-transit": IN_TRANSIT, "server-restart": [outage(50)]}
SCRIPTS |= {fault.__name__: [fault] for fault in IN_TRANSIT if SEEDS}
# Sites that dial take real time to come back, so only the long test has every scenario on them.
SETTINGS = [(scenario, Rig) for scenario in all_scenarios()]
SETTINGS += [(scenario, DialRig) for scenario in all_scenarios()[: None if SEEDS else 1]]


@dataclass
class Case:
    scenario: Scenario
    sites: list
    rig_type: type
    clean: Result | None = None

    def rig(self, script=(), **options):
        for path in (path for folder in self.folders for path in folder.iterdir()):
            path.unlink()
        handlers = [Handler(site) for site in self.sites]
        return self.rig_type(handlers, script, **options)

    @property
    def folders(self):
        return [site.output_folder for site in self.sites if site.output_folder]

    def assert_same(self, result):
        assert_same_answer(result, self.clean)
        if self.scenario.check_files:
            self.scenario.check_files(self.folders)

    @property
    def spec(self):
        preparation = wire.encode(Recipe.taken_from(dict(self.scenario.preparation))).recipe.choices
        return spec_for(self.scenario.task, self.scenario.partition, preparation=preparation)

    def some_places(self):
        """A fault that ends the run needs a run to itself, so all rounds take a long test."""
        every = list(places(self.clean))
        return every if SEEDS else [every[len(every) // 2]]


@pytest.fixture(scope="module", params=SETTINGS, ids=lambda s: f"{s[0].name}-{s[1].__name__}")
def case(request, tmp_path_factory):
    scenario, rig_type = request.param
    pieces = scenario.pieces(tmp_path_factory.mktemp("pieces"))
    sites = [handler.site for handler in handlers_for(pieces)]
    if scenario.check_files:
        folders = (tmp_path_factory.mktemp("output") for _ in sites)
        sites = [dataclasses.replace(site, output_folder=next(folders)) for site in sites]
    case = Case(scenario, sites, rig_type)
    with case.rig() as rig:
        case.clean = rig.run(case.spec)
    scenario.check(case.clean)
    return case


@pytest.mark.parametrize("script", SCRIPTS)
def test_faults_in_every_round_change_only_the_bytes(case, script):
    with case.rig(dict.fromkeys(places(case.clean), SCRIPTS[script])) as rig:
        result = rig.run(case.spec)
    assert not any(rig.script.values())
    case.assert_same(result)
    assert result.run.bytes.total == rig.carried > case.clean.run.bytes.total


@pytest.mark.parametrize("parity", [0, 1] if SEEDS else [0])
def test_a_coordinator_killed_in_every_round_gives_the_same_answer(case, parity, tmp_path):
    """It dies before the server has done the step and after, in turn."""
    script = {place: [halt(after_step=place[0] % 2 == parity)] for place in places(case.clean)}
    with case.rig(script, state=tmp_path) as rig:
        run_id = rig.coordinator.start(case.spec)
        for _ in script:
            rig.await_halt()
            rig.restart_coordinator()
        result = rig.result(run_id)
    case.assert_same(result)
    for number, index in script:
        faulty, clean = (r.run.rounds[number].servers[index] for r in (result, case.clean))
        assert faulty.down >= 2 * clean.down


def test_a_server_lost_for_good_is_named_within_the_patience(case):
    for number, index in case.some_places():
        named = rf"site{index + 1} \(host{index + 1}:7101\): no answer for 60 s"
        with case.rig({(number, index): [outage(math.inf)]}) as rig:
            with pytest.raises(PeerError, match=named):
                rig.run(case.spec)
            assert 59 < rig.clock.now() <= 60
            assert rig.cluster.runs()[0].state == "failed"


def test_a_server_that_comes_back_with_another_shard_is_refused(case):
    def swap(wire, frames, tally):
        other = copy.copy(wire.handler.site.datasets["data"])
        other.fingerprint ^= 1
        wire.restart(dataclasses.replace(wire.handler.site, datasets={"data": other}))
        return faults.dropped_reply(wire, frames, tally)

    number, index = list(places(case.clean))[-1]
    changed = pytest.raises(PeerError, match=rf"site{index + 1} .*shard .*changed")
    with case.rig({(number, index): [swap]}) as rig, changed:
        rig.run(case.spec)
