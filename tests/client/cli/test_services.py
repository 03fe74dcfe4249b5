"""The commands as processes: signals, settings, logs and metrics."""

import json
import logging
import os
import signal
import subprocess
import sys
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)
from prometheus_client.parser import text_string_to_metric_families

from tests.scenarios import assert_same_answer
from tests.support.clusters import handlers_for, listening, run
from tests.support.command import thinwire
from tests.support.live import Gated, Process, coordinating, eventually
from tests.support.rig import PIECES, STUCK_SECONDS, TASK
from thinwire import connect
from thinwire.runs.running import execute
from thinwire_common.errors import RefusedError
from thinwire_common.net import channels, events

ANY_PORT = "127.0.0.1:0"


@pytest.fixture
def sites():
    first, *others = handlers_for(PIECES)
    gated = Gated(first.site, at=3)
    with listening([gated, *others]) as addresses:
        yield gated, addresses
        gated.gate.set()


def fetch(address, path):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://{address}{path}", timeout=STUCK_SECONDS) as page:
        return page.read().decode()


def metrics(address):
    families = text_string_to_metric_families(fetch(address, "/metrics"))
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


def reflected(address):
    with channels.open_channel(address) as channel:
        return ProtoReflectionDescriptorDatabase(channel).get_services()


def test_a_waiting_client_gets_its_answer_through_a_kill_and_a_sigterm(sites, tmp_path):
    gated, addresses = sites
    environment = os.environ | {"THINWIRE_SERVER": " ".join(addresses)}

    def coordinator(address):
        flags = ("--listen", address, "--state", tmp_path, "--metrics", ANY_PORT)
        return Process("coordinator", *flags, "--log-format", "json", env=environment)

    with ThreadPoolExecutor(1) as pool, coordinator(ANY_PORT) as first:
        address = first.event("listening")["address"]
        with connect(address) as cluster:
            heard = []
            future = pool.submit(execute, cluster.dataset("data"), TASK, listener=heard.append)
            gated.await_request()
            first.kill()
            first.wait()
            with coordinator(address) as second:
                gated.await_request()
                second.terminate()
                assert second.wait(STUCK_SECONDS) == 0
            gated.gate.set()
            with coordinator(address) as third:
                page = third.event("metrics")["address"]
                result = future.result()
                assert metrics(page)["thinwire_runs_total", "failed"] == 0
                assert metrics(page)["thinwire_retries_total", addresses[1]] == 0
                assert [info.state for info in cluster.runs()] == ["done"]
                assert metrics(page)["thinwire_runs_total", "done"] == 1
                assert "thinwire.v1.Coordinator" in reflected(address)
    assert_same_answer(result, run(PIECES, "rows", TASK))
    assert [p.began for p in heard if p.began] == [round_.name for round_ in result.run.rounds]


def test_a_server_takes_its_settings_from_the_environment_and_is_observable(tmp_path):
    np.save(tmp_path / "a b.npy", PIECES[0])
    np.save(tmp_path / "few.npy", PIECES[0][:5])
    environment = os.environ | {
        "THINWIRE_DATA": f"'data={tmp_path}/a b.npy' few={tmp_path}/few.npy",
        "THINWIRE_LISTEN": "overridden by the flag",
        "THINWIRE_METRICS": ANY_PORT,
        "THINWIRE_LOG_FORMAT": "json",
        "THINWIRE_MIN_ROWS": "10",
        "THINWIRE_AUDIT": str(tmp_path / "audit"),
    }
    with Process("serve", "--listen", ANY_PORT, env=environment) as server:
        page, site = (server.event(name)["address"] for name in ("metrics", "listening"))
        assert thinwire("health", site).out == "ready\n"
        assert fetch(page, "/readyz") == fetch(page, "/healthz") == "ok\n"
        assert {"thinwire.v1.Server", "grpc.health.v1.Health"} <= set(reflected(site))
        with coordinating([site]) as address, connect(address) as cluster:
            result = execute(cluster.dataset("data"), TASK)
            counted = metrics(page)
            with pytest.raises(RefusedError, match="10 rows"):
                execute(cluster.dataset("few"), TASK)
        assert counted["thinwire_bytes_total", "up"] == result.run.bytes.up
        assert counted["thinwire_bytes_total", "down"] == result.run.bytes.down
        assert server.event("step")["run"] == result.run.run_id
        assert result.run.run_id in (tmp_path / "audit").read_text()
        server.terminate()
        assert server.wait(STUCK_SECONDS) == 0


def test_a_server_is_not_ready_while_it_loads_and_may_be_stopped_then(tmp_path):
    os.mkfifo(tmp_path / "slow.csv")
    flags = ("--listen", ANY_PORT, "--metrics", ANY_PORT, "--log-format", "json")
    with Process("serve", "--data", f"d={tmp_path}/slow.csv", *flags) as server:
        page, site = (server.event(name)["address"] for name in ("metrics", "loading"))
        assert "not ready" in thinwire("health", site).err
        counted = metrics(page)
        assert counted["thinwire_bytes_total", "up"] == 0
        assert counted["thinwire_steps_total", "refused", "Open"] == 0
        assert counted["thinwire_duration_seconds_count", "step"] == 0
        with pytest.raises(OSError, match="503"):
            fetch(page, "/readyz")
        with coordinating([site]) as address:
            assert "still loading" in thinwire("status", "--coordinator", address).out
        server.terminate()
        assert server.wait(STUCK_SECONDS) == 0


@pytest.mark.parametrize(
    ("name", "value"), [("PATIENCE", "soon"), ("INSECURE", "perhaps"), ("LOG_FORMAT", "xml")]
)
def test_a_bad_setting_is_named_and_spoils_no_other_command(monkeypatch, name, value):
    monkeypatch.setenv(f"THINWIRE_{name}", value)
    done = thinwire("coordinator", "--listen", ANY_PORT, "--server", ANY_PORT)
    assert done.status == 2 and done.err.startswith(f"thinwire: THINWIRE_{name}: '{value}'")
    assert thinwire("--version").status == 0


@pytest.mark.parametrize("as_json", [False, True])
def test_an_event_is_one_line_whatever_it_holds(as_json):
    record = logging.makeLogRecord({"msg": "step", "levelname": "INFO"})
    record.fields = {"dataset": 'a\nlevel=error "b" \x1b[2J\u2028'}
    line = events.LineFormatter(as_json).format(record)
    assert line.isprintable()
    quoted = line.partition('"dataset": ' if as_json else "dataset=")[2].removesuffix("}")
    assert json.loads(quoted) == record.fields["dataset"]


def test_ctrl_c_on_a_remote_run_cancels_it(sites):
    gated, addresses = sites
    with (
        coordinating(addresses) as address,
        Process("pca", "--coordinator", address, "--dataset", "data", "-k", 2, "--quiet") as client,
    ):
        gated.await_request()
        client.send_signal(signal.SIGINT)
        assert client.communicate(timeout=STUCK_SECONDS) == ("", "thinwire: interrupted\n")
        (entry,) = thinwire("runs", "--coordinator", address, "--json").json["runs"]
    assert entry["state"] == "cancelled"


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_ending_a_file_run_leaves_no_process(tmp_path, how):
    rng, files = np.random.default_rng(0), [tmp_path / "a.npy", tmp_path / "b.npy"]
    for file in files:
        np.save(file, rng.normal(size=(2000, 500)))
    with Process("pca", *files, "-k", 20, "--eps", 0, "--protocol", "lanczos") as command:
        assert command.stderr.readline().startswith("round 1")
        servers = psutil.Process(command.pid).children(recursive=True)
        command.send_signal(how)
        assert command.wait(STUCK_SECONDS) != 0 and len(servers) == 2
        assert "Traceback" not in command.stderr.read()
        eventually(lambda: all(map(has_ended, servers)))


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_the_steps_of_preparation_do_not_slow_the_start():
    code = "import sys, thinwire.cli; thinwire.cli.build_parser(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"scipy", "google.protobuf", "thinwire_common.native"} & set(loaded)


def test_a_local_run_imports_nothing_that_only_services_need():
    code = (
        "import sys, numpy, thinwire, thinwire.cli, thinwire_server.worker\n"
        "import thinwire_coordinator.service\n"
        "thinwire.cli.build_parser()\n"
        "from thinwire.runs.running import execute\n"
        "from thinwire_common.v1.low_rank_pb2 import LowRankTask\n"
        "execute(numpy.eye(3), LowRankTask(k=1))\n"
        "print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    heavy = {"sqlite3", "msgpack", "cryptography", "prometheus_client"}
    assert not heavy & set(loaded)
