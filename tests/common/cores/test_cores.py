import json
import os
import subprocess
import sys

import numpy as np
import pytest

from tests.support.live import Process
from thinwire_common.cores import blas
from thinwire_common.cores.allowance import Allowance, own_allowance, usable_cores
from thinwire_common.cores.neighbours import Neighbours

V2 = "30 20 0:26 {} /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw\n"
V1 = (
    "31 20 0:27 {0} /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset\n"
    "32 20 0:28 {0} /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n"
)
EIGHT = frozenset(range(8))
MOST_OPENBLAS_THREADS = 64


def version_1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": f"{quota}\n", f"{folder}/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("groups", "mounts", "files", "threads"),
    [
        ("0::/", V2.format("/"), {"cpu.max": "250000 100000"}, 2),
        ("0::/", V2.format("/"), {"cpu.max": "10000 100000"}, 1),
        ("0::/", V2.format("/"), {"cpu.max": "max 100000"}, 8),
        ("0::/", V2.format("/"), {"cpu.max": "6400000 100000"}, 8),
        ("0::/a/b", V2.format("/"), {"a/cpu.max": "150000 50000", "a/b/cpu.max": "max 1"}, 3),
        ("0::/../..", V2.format("/"), {"cpu.max": "400000 100000"}, 4),
        ("2:cpu,cpuacct:/d/1\n1:cpuset:/", V1.format("/d/1"), version_1("cpu,cpuacct", 300000), 3),
        ("2:cpu,cpuacct:/d", V1.format("/"), version_1("cpu,cpuacct/d", 500000), 5),
        ("2:cpu,cpuacct:/", V1.format("/"), version_1("cpu,cpuacct", -1), 8),
        ("", "", {}, 8),
    ],
)
def test_a_containers_limit_is_found(tmp_path, monkeypatch, groups, mounts, files, threads):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: EIGHT, raising=False)
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    texts |= {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts} if groups else {}
    for name, text in texts.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert own_allowance(tmp_path).threads([]) == threads


def test_cores_are_divided_among_those_that_share_them():
    free, limited = Allowance(EIGHT, {}), Allowance(EIGHT, {"a": 2})
    assert [free.threads([free] * count) for count in (0, 1, 2, 3, 9)] == [8, 8, 4, 2, 1]
    assert free.threads([free, Allowance(frozenset({8, 9}), {})]) == 8
    assert limited.threads([limited, Allowance(EIGHT, {"b": 2})]) == 2
    assert limited.threads([limited, limited]) == 1


def test_servers_see_each_other_until_one_is_killed(tmp_path, monkeypatch):
    monkeypatch.setenv("THINWIRE_NEIGHBOURS", str(tmp_path))
    code = (
        "from thinwire_common.cores.neighbours import *\n"
        "own = Neighbours(Allowance(frozenset({3}), {'a': 1.5}))\n"
        "print(len(own.present()), flush=True); input()"
    )
    mine, pipe = Allowance(EIGHT, {}), subprocess.PIPE
    server, coordinator = Neighbours(mine), Neighbours(None)
    assert server.present() == [mine]
    with subprocess.Popen([sys.executable, "-c", code], stdin=pipe, stdout=pipe) as p:
        assert int(p.stdout.readline()) == 2
        assert Allowance(frozenset({3}), {"a": 1.5}) in coordinator.present()
        p.kill()
    assert coordinator.present() == [mine]
    (file,) = tmp_path.glob("*")
    file.unlink()  # as a cleaner of temporary files would
    assert server.present() == [mine]
    server.close()
    assert coordinator.present() == []


def test_a_folder_that_cannot_be_used_stops_no_server(tmp_path, monkeypatch):
    monkeypatch.setenv("THINWIRE_NEIGHBOURS", str(tmp_path / "absent"))
    assert Neighbours(Allowance(EIGHT, {})).present() == []


@pytest.mark.parametrize(("variable", "threads"), [("BLIS_NUM_THREADS", 3), ("OMP_NUM_THREADS", 1)])
def test_a_setting_wins_in_the_library_that_reads_it(monkeypatch, variable, threads):
    for name in [name for name in os.environ if name.endswith("_THREADS")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv(variable, "1")
    child = blas.environment_for(3)
    assert child[variable] == "1" and ("OPENBLAS_NUM_THREADS" in child) == (threads == 3)
    code = "from thinwire_common.cores import blas; print(blas.set_threads(3))"
    assert json.loads(subprocess.check_output([sys.executable, "-c", code])) == threads


@pytest.mark.parametrize("text", ["", "[1]", '{"processors": 1}', "[" * 5000])
def test_a_strange_file_in_the_folder_is_passed_over(tmp_path, monkeypatch, text):
    monkeypatch.setenv("THINWIRE_NEIGHBOURS", str(tmp_path))
    server = Neighbours(Allowance(EIGHT, {}))
    server.present()
    next(tmp_path.iterdir()).write_text(text)
    os.mkfifo(tmp_path / "thinwire-pipe.server")
    assert Neighbours(None).present() == []
    server.close()


def test_a_standing_server_gives_way_to_a_neighbour(tmp_path):
    np.save(tmp_path / "x.npy", np.eye(3))
    environment = {name: text for name, text in os.environ.items() if "THREAD" not in name}
    environment["THINWIRE_NEIGHBOURS"], cores = str(tmp_path), usable_cores()
    flags = ("--listen", "127.0.0.1:0", "--data", f"x={tmp_path}/x.npy", "--log-format", "json")
    with Process("serve", *flags, env=environment) as server, pytest.MonkeyPatch.context() as patch:
        assert server.event("listening")["threads"] == min(cores, MOST_OPENBLAS_THREADS)
        patch.setenv("THINWIRE_NEIGHBOURS", str(tmp_path))
        other = Neighbours(own_allowance())
        assert len(other.present()) == 2
        if 1 < cores <= MOST_OPENBLAS_THREADS:
            assert server.event("threads")["threads"] == cores // 2
        other.close()
