"""A cluster in this process whose network misbehaves to a script, on logical time."""

import threading

import numpy as np
from google.protobuf.message import DecodeError

from tests.support.clusters import handlers_for
from thinwire.runs.cluster import Cluster, await_result
from thinwire_common.v1 import server_pb2 as pb
from thinwire_common.v1.coordinator_pb2 import RunSpec
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_common.wire import envelope, framing
from thinwire_coordinator.coordinator import Coordinator
from thinwire_coordinator.links.timing import Clock
from thinwire_coordinator.links.transport import InProcessTransport, Server, UnreachableError
from thinwire_coordinator.runs.durable_store import DurableStore
from thinwire_server.handler import Handler

PIECES = np.array_split(np.random.default_rng(0).normal(size=(90, 12)) * 0.7 ** np.arange(12), 3)
TASK = LowRankTask(centre=True, k=2, eps=0.1, protocol="tsqr")
# A wait that has not ended by then never will.
STUCK_SECONDS = 120


def spec_for(task=TASK, partition="rows", **fields):
    spec = RunSpec(dataset="data", partition=f"PARTITION_{partition.upper()}", **fields)
    return envelope.wrap(task, spec)


class LogicalClock(Clock):
    """Time passes only in pauses. One wire is down at a time, so they can share it."""

    def __init__(self):
        self.time = 0.0

    def now(self):
        return self.time

    def pause(self, seconds, stop):
        stop.check()
        self.time += seconds


class Wire(InProcessTransport):
    """Counts what really crosses it, apart from the meter."""

    def __init__(self, rig, index, handler):
        super().__init__(handler)
        self.rig, self.index, self.handler = rig, index, handler
        self.down_until = -1.0
        self.carried = 0
        self.previous = None  # the reply to the request before

    def exchange(self, frames, tally):
        self.ping(0)
        fault = self.rig.next_fault(self.index)
        if fault:
            return fault(self, frames, tally)
        self.previous = self.send(frames, tally)
        return self.receive(self.previous, tally)

    def ping(self, timeout):
        if self.rig.clock.now() < self.down_until:
            raise UnreachableError("it is down")

    def release(self, run):
        self.handler.release(run)

    def send(self, frames, tally, arriving=None):
        tally.down += framing.size(frames)
        self.carried += framing.size(frames)
        return self.deliver(frames if arriving is None else arriving)

    def deliver(self, frames):
        return self.handler.step(frames)

    def receive(self, frames, tally):
        tally.up += framing.size(frames)
        self.carried += framing.size(frames)
        return frames

    def restart(self, site=None):
        self.handler = Handler(site or self.handler.site)


class Rig:
    """`script` maps (round, server) to the faults that meet its successive exchanges."""

    wire_type = Wire

    def __init__(self, handlers=None, script=(), state=None, **options):
        self.clock = LogicalClock()
        self.script = {place: list(faults) for place, faults in dict(script).items()}
        handlers = handlers or handlers_for(PIECES)
        self.wires = [self.wire_type(self, n, handler) for n, handler in enumerate(handlers)]
        self.state, self.options = state, options
        self.halted = threading.Semaphore(0)
        self.proceed = threading.Event()
        self.start_coordinator()

    def start_coordinator(self):
        servers = [Server(f"site{n}", f"host{n}:7101", w) for n, w in enumerate(self.wires, 1)]
        store = DurableStore(self.state) if self.state else None
        self.coordinator = Coordinator(servers, store=store, clock=self.clock, **self.options)
        self.cluster = Cluster(self.coordinator)
        self.coordinator.resume()

    def restart_coordinator(self):
        """Closing writes nothing to a store, so this leaves what a kill would."""
        self.coordinator.close()
        self.start_coordinator()

    def next_fault(self, index):
        if not any(self.script.values()):
            return None
        faults = self.script.get((self.round(), index))
        return faults.pop(0) if faults else None

    def round(self):
        return max(info.rounds_done for info in self.coordinator.runs(1))

    def await_halt(self):
        assert self.halted.acquire(timeout=STUCK_SECONDS)

    def run(self, spec=None):
        return self.result(self.coordinator.start(spec or spec_for()))

    def result(self, run_id):
        return await_result(self.cluster, run_id)

    @property
    def carried(self):
        return sum(wire.carried for wire in self.wires)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.proceed.set()
        self.coordinator.close()


def places(result):
    """For each round, one of the servers that it asks, taking them in turn."""
    for number, round_ in enumerate(result.run.rounds):
        if asked := [index for index, server in enumerate(round_.servers) if server.down]:
            yield number, asked[number % len(asked)]


def dropped_request(wire, frames, tally):
    wire.send(frames, tally, arriving=[])
    raise UnreachableError("the connection was lost")


def dropped_reply(wire, frames, tally):
    wire.send(frames, tally)
    raise UnreachableError("the connection was lost")


def late_reply(wire, frames, tally):
    """The reply to the request before comes in this one's place."""
    wire.send(frames, tally)
    sequence = framing.join(frames, pb.Request).sequence
    stale = wire.previous or framing.split(pb.Reply(sequence=sequence + 1), pb.ReplyFrame)
    return wire.receive(stale, tally)


def repeated_reply(wire, frames, tally):
    return wire.receive(wire.send(frames, tally) * 2, tally)


def repeated_request(wire, frames, tally):
    wire.send(frames, tally)
    return wire.receive(wire.send(frames, tally), tally)


def corrupt_reply(wire, frames, tally):
    return _damaged(wire.receive(wire.send(frames, tally), tally), wire.carried)


def corrupt_request(wire, frames, tally):
    return wire.receive(wire.send(frames, tally, _damaged(frames, wire.carried)), tally)


def outage(seconds, restarts=True):
    def fault(wire, frames, tally):
        wire.down_until = wire.rig.clock.now() + seconds
        if restarts:
            wire.restart()
        raise UnreachableError("the connection was lost")

    return fault


def halt(after_step):
    """The coordinator that sent this never hears back. The test is told, and replaces it."""

    def fault(wire, frames, tally):
        reply = wire.send(frames, tally, None if after_step else [])
        wire.rig.halted.release()
        wire.rig.proceed.wait(STUCK_SECONDS)
        return reply

    return fault


def _damaged(frames, seed):
    """One bit flipped, in a way that still parses and is not the same message."""
    rng = np.random.default_rng(seed)
    while True:
        data = bytearray(frames[0].SerializeToString())
        data[rng.integers(len(data))] ^= 1 << int(rng.integers(8))
        try:
            frame = type(frames[0]).FromString(bytes(data))
        except DecodeError:
            continue
        if frame != frames[0]:
            return [frame, *frames[1:]]
