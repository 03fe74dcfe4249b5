"""Real gRPC on loopback: services in this process or in their own."""

import contextlib
import json
import socket
import subprocess
import sys
import threading
import time

from tests.support.rig import STUCK_SECONDS
from thinwire_common.v1 import server_pb2 as pb
from thinwire_common.wire import framing
from thinwire_coordinator import service as coordinator_service
from thinwire_coordinator.coordinator import Coordinator
from thinwire_coordinator.links.switchboard import Switchboard
from thinwire_coordinator.links.transport import GrpcTransport, Server
from thinwire_server.dialler import Dialler
from thinwire_server.handler import Handler


class Gated(Handler):
    """Holds each run's request number `at` until the gate opens."""

    def __init__(self, site, at):
        super().__init__(site)
        self.at, self.reached, self.gate = at, threading.Semaphore(0), threading.Event()

    def step(self, frames, caller=""):
        frames = list(frames)
        if framing.join(frames, pb.Request).sequence == self.at:
            self.reached.release()
            self.gate.wait(STUCK_SECONDS)
        return super().step(frames, caller)

    def await_request(self):
        assert self.reached.acquire(timeout=STUCK_SECONDS)


@contextlib.contextmanager
def coordinating(addresses, identity=None, keepalive=5.0, patience=60.0, port=0, **options):
    """The address of a coordinator in this process. A name without a port is a dialling site's."""
    switchboard = Switchboard(keepalive, identity)
    servers = [
        Server(a, a, GrpcTransport(a, keepalive, identity)) if ":" in a else switchboard.expect(a)
        for a in addresses
    ]
    coordinator = Coordinator(servers, patience, **options)
    server, address = coordinator_service.start(
        coordinator, f"127.0.0.1:{port}", identity=identity, switchboard=switchboard
    )
    try:
        yield address
    finally:
        server.stop(0).wait()
        coordinator.close()


@contextlib.contextmanager
def dialled_in(handler, address, name=None, **options):
    """A site in this process, once the coordinator has welcomed it."""
    dialler = Dialler(address, name, **options)
    dialler.handler = handler
    try:
        eventually(dialler.tend)
        yield dialler
    finally:
        dialler.close(1)


@contextlib.contextmanager
def closed_port():
    """An address that is ours, and refuses every connection."""
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{holder.getsockname()[1]}"


def eventually(condition):
    deadline = time.monotonic() + STUCK_SECONDS
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return value


class Process(subprocess.Popen):
    """A thinwire command, killed at the end of the block."""

    def __init__(self, *arguments, **options):
        command = [sys.executable, "-m", "thinwire", *map(str, arguments)]
        pipe = subprocess.PIPE
        super().__init__(command, stdout=pipe, stderr=pipe, text=True, **options)

    def event(self, name):
        """The next such line of a service's JSON log."""
        for line in self.stderr:
            assert line.startswith("{"), line
            if (fields := json.loads(line))["event"] == name:
                return fields
        raise AssertionError(f"it ended with status {self.wait()} before {name}")

    def __exit__(self, *details):
        self.kill()
        super().__exit__(*details)
