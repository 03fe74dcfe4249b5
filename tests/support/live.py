"""Real gRPC on loopback: services in this process or in their own, and a relay that can freeze."""

import contextlib
import json
import selectors
import socket
import subprocess
import sys
import threading
import time

from tests.support.rig import STUCK_SECONDS
from thinwire_common.net import channels
from thinwire_common.v1 import server_pb2 as pb
from thinwire_common.wire import framing
from thinwire_coordinator import service as coordinator_service
from thinwire_coordinator.coordinator import Coordinator
from thinwire_coordinator.links.transport import GrpcTransport, Server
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
def coordinating(addresses, identity=None, keepalive=5.0, patience=60.0, **options):
    """The address of a coordinator in this process."""
    servers = [Server(a, a, GrpcTransport(a, keepalive, identity)) for a in addresses]
    coordinator = Coordinator(servers, patience, **options)
    server, address = coordinator_service.start(coordinator, "127.0.0.1:0", identity=identity)
    try:
        yield address
    finally:
        server.stop(0)
        coordinator.close()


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


class Relay:
    """Passes bytes on until frozen. Connections then stay open, as to a paused machine."""

    def __init__(self, target):
        self._target = channels.split_address(target)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self.is_frozen = self._is_over = False
        self._thread = threading.Thread(target=self._pass_on)
        self._thread.start()

    def _pass_on(self):
        with selectors.DefaultSelector() as selector, contextlib.ExitStack() as sockets:
            selector.register(sockets.enter_context(self._listener), selectors.EVENT_READ)
            while not self._is_over:
                ready = selector.select(0.02)
                if self.is_frozen:
                    time.sleep(0.02)
                    continue
                for key, _ in ready:
                    if key.fileobj is self._listener:
                        near = sockets.enter_context(self._listener.accept()[0])
                        far = sockets.enter_context(socket.create_connection(self._target))
                        selector.register(near, selectors.EVENT_READ, far)
                        selector.register(far, selectors.EVENT_READ, near)
                    elif not _forward(key.fileobj, key.data):
                        selector.unregister(key.fileobj)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._is_over = True
        self._thread.join()


def _forward(source, target):
    with contextlib.suppress(OSError):
        if data := source.recv(1 << 16):
            target.sendall(data)
            return True
    with contextlib.suppress(OSError):
        target.shutdown(socket.SHUT_WR)
    return False
