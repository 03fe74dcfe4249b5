"""Keeps a peer in a process of its own, with its data loaded, and asks it for runs."""

import contextlib
import dataclasses
import functools
import importlib
import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil

from benchmarks.peers.catalogue import Peer
from benchmarks.peers.measuring import THREAD_VARIABLES, Job, Measurement, Settings

_OWN_LOOPBACK = ["unshare", "--map-root-user", "--net", "sh", "-c"]
_OWN_LOOPBACK += ['ip link set lo up && exec "$@"', "sh"]
_SAMPLING_SECONDS = 0.01
_SAMPLES_PER_LISTING = 20
# For a peer that has been stopped to catch up with its timers.
_SETTLING_SECONDS = 0.5


class PeerFailedError(Exception):
    pass


class Contestant:
    def __init__(self, process: "subprocess.Popen[str]", scratch: Path, stops: bool) -> None:
        self._process = process
        self._stops = stops
        self._scratch = scratch

    def run(self, settings: Settings, seed: int) -> Measurement:
        self.signal(signal.SIGCONT)
        time.sleep(_SETTLING_SECONDS)
        with contextlib.suppress(BrokenPipeError):  # its log will say why it has ended
            print(json.dumps([settings, seed]), file=self._process.stdin, flush=True)
        self.await_reply()
        self.signal(signal.SIGSTOP)
        with np.load(self._scratch / "answer.npz") as saved:
            return Measurement(saved["components"], float(saved["seconds"]), int(saved["bytes"]))

    def run_watched(self, settings: Settings, seed: int) -> tuple[Measurement, int]:
        """A run, and the peak resident bytes of all its processes. Watching spoils the time."""
        with ThreadPoolExecutor(1) as pool:
            running, peak = pool.submit(self.run, settings, seed), 0
            while not running.done():
                family = _family(self._process.pid)  # slow to list, so listed less often
                for _ in range(_SAMPLES_PER_LISTING):
                    peak = max(peak, _resident(family))
                    time.sleep(_SAMPLING_SECONDS)
            return running.result(), peak

    def signal(self, number: int) -> None:
        """An idle peer is stopped, or its heartbeats and collectors would slow the others."""
        for member in _family(self._process.pid) if self._stops else ():
            with contextlib.suppress(psutil.NoSuchProcess):
                member.send_signal(number)

    def await_reply(self) -> None:
        assert self._process.stdout
        if not self._process.stdout.readline():
            raise PeerFailedError((self._scratch / "log").read_text()[-3000:])


@functools.cache
def has_own_loopback() -> bool:
    """Whether a peer can have a network namespace, where only its own bytes are counted."""
    try:
        return subprocess.run([*_OWN_LOOPBACK, "true"], capture_output=True).returncode == 0
    except FileNotFoundError:
        return False


@contextlib.contextmanager
def entered(peer: Peer, job: Job) -> Iterator[Contestant]:
    command = [sys.executable, "-m", __name__, peer.entry, json.dumps(dataclasses.asdict(job))]
    command = _OWN_LOOPBACK * has_own_loopback() + command
    # A limit on threads in the caller's shell would hold back the one-process peers alone.
    environment = {name: text for name, text in os.environ.items() if name not in THREAD_VARIABLES}
    pipe, scratch = subprocess.PIPE, Path(job.scratch)
    with (scratch / "log").open("w") as log:
        process = subprocess.Popen(
            command, stdin=pipe, stdout=pipe, stderr=log, text=True, env=environment
        )
    contestant = Contestant(process, scratch, peer.can_be_stopped)
    try:
        contestant.await_reply()
        yield contestant
    finally:
        contestant.signal(signal.SIGCONT)
        family = _family(process.pid)
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.communicate(timeout=15)
        for member in family:
            with contextlib.suppress(psutil.NoSuchProcess):
                member.kill()


def _family(pid: int) -> list[psutil.Process]:
    with contextlib.suppress(psutil.NoSuchProcess):
        parent = psutil.Process(pid)
        return [parent, *parent.children(recursive=True)]
    return []


def _resident(processes: list[psutil.Process]) -> int:
    total = 0
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            total += process.memory_info().rss
    return total


def _serve(entry: str, job: Job) -> None:
    # Whatever a peer prints goes to the log, and the real output carries only our replies.
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    module, name = entry.split(":")
    with getattr(importlib.import_module(f"benchmarks.peers.{module}"), name)(job) as solve:
        print("loaded", file=replies, flush=True)
        for line in sys.stdin:
            np.savez(Path(job.scratch, "answer.npz"), **vars(solve(*json.loads(line))))
            print("answered", file=replies, flush=True)


if __name__ == "__main__":
    _serve(sys.argv[1], Job(**json.loads(sys.argv[2])))
