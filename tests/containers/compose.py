"""The repository's Compose cluster under a name of its own, and a way to stop a run midway."""

import contextlib
import functools
import os
import secrets
import shutil
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import docker

import thinwire
from tests.support import ROOT
from thinwire.runs.running import execute
from thinwire_common.errors import PeerError

SERVERS = ("server1", "server2", "server3", "server4")
SERVICES = ("coordinator", *SERVERS)


@functools.cache
def compose_command():
    for command in (["docker", "compose"], ["docker-compose"]):
        found = shutil.which(command[0])
        if found and subprocess.run([*command, "version"], capture_output=True).returncode == 0:
            return command
    return None


def checked(*command, **options):
    finished = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, **options)
    assert finished.returncode == 0, f"{command}\n{finished.stdout[-3000:]}\n{finished.stderr}"
    return finished.stdout


def eventually(condition, what, seconds=240):
    deadline = time.monotonic() + seconds
    while not (outcome := condition()):
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.5)
    return outcome


def pause(container):
    """The runtime gives up if a process, such as a health check, is starting at that moment."""

    def froze():
        try:
            container.pause()
        except docker.errors.APIError as error:
            if "unable to freeze" not in str(error):
                raise
            return False
        return True

    eventually(froze, f"{container.name} is paused")


class Stack:
    """Use as a context manager. It removes its containers, networks and volumes, and no others."""

    def __init__(
        self, engine, image, overlays=(), tls=None, base="docker-compose.yml", **variables
    ):
        self._engine, self.tls = engine, tls
        self.project = f"thinwire-test-{secrets.token_hex(4)}"
        # A fixed port: one that Docker chooses would change when the coordinator restarts.
        with socket.create_server(("127.0.0.1", 0)) as listener:
            port = listener.getsockname()[1]
        self.address = f"127.0.0.1:{port}"
        self._variables = {"THINWIRE_IMAGE": image, "THINWIRE_PORT": port, **variables}
        self._files = [base, *overlays, "tests/containers/compose.test.yml"]

    def __enter__(self):
        with contextlib.ExitStack() as undo:
            undo.push(self)
            self.up()
            undo.pop_all()
        return self

    def __exit__(self, *_):
        print(self.compose("logs", "--no-color", "--tail", "15"))  # shown if the test failed
        for container in self._containers():
            container.remove(force=True, v=True)
        self.compose("down", "--volumes")

    def compose(self, *arguments, **variables):
        files = [part for file in self._files for part in ("--file", file)]
        variables = {"COMPOSE_HTTP_TIMEOUT": 300, **self._variables, **variables}
        environment = os.environ | {name: str(value) for name, value in variables.items()}
        return checked(*compose_command(), "-p", self.project, *files, *arguments, env=environment)

    def up(self, *services, **variables):
        self.compose("up", "--detach", "--no-build", *services, **variables)
        eventually(self.is_ready, "the coordinator reaches every server")

    def is_ready(self):
        for service in SERVICES:
            container = self.container(service)
            assert container.status == "running", container.logs().decode()
        with contextlib.suppress(PeerError), self.connect() as cluster:
            return not any(server.problem for server in cluster._backend.status().servers)

    def is_healthy(self):
        states = (self.container(service).attrs["State"] for service in SERVICES)
        return all(state["Health"]["Status"] == "healthy" for state in states)

    def connect(self):
        return thinwire.connect(self.address, tls=self.tls)

    def container(self, service):
        (container,) = self._containers(f"com.docker.compose.service={service}")
        return container

    def network(self, name):
        return self._engine.networks.get(f"{self.project}_{name}")

    def _containers(self, *labels):
        labels = [f"com.docker.compose.project={self.project}", *labels]
        return self._engine.containers.list(all=True, filters={"label": labels})


class HeldRun:
    """A run that has done some rounds and cannot finish until `release`.

    Two servers are paused in turn, each before the other wakes. A round needs both, so the run
    moves by at most one round for each turn, however fast or slow the machine is.
    """

    def __init__(self, stack, dataset, task, seed, rounds):
        self._ended = set()
        self._paused, awake = stack.container("server1"), stack.container("server2")
        pause(self._paused)
        pool = ThreadPoolExecutor(1)
        self.future = pool.submit(execute, dataset, task, seed, listener=self._note)
        pool.shutdown(wait=False)
        deadline = time.monotonic() + 240
        while len(self._ended) < rounds:
            assert not self.future.done(), self.future.result()
            assert time.monotonic() < deadline, "the run does not advance"
            pause(awake)
            self._paused.unpause()
            self._paused, awake = awake, self._paused
            time.sleep(0.3)

    def release(self):
        assert not self.future.done()
        self._paused.unpause()

    def result(self):
        return self.future.result(timeout=240)

    def _note(self, progress):
        if progress.HasField("ended"):
            self._ended.add(progress.ended.SerializeToString())
