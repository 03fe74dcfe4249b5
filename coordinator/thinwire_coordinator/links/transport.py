"""How frames reach a server. Every transport carries the same serialised messages."""

import contextlib
import threading
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol

import grpc

from thinwire_common.errors import PeerError, RefusedError
from thinwire_common.net import causes, channels, liveness
from thinwire_common.net.tls import Identity
from thinwire_common.v1 import server_pb2 as pb
from thinwire_common.v1.server_pb2_grpc import ServerStub
from thinwire_common.wire import framing
from thinwire_common.wire.meter import Tally
from thinwire_coordinator.links.stream import Stream

QUICK_SECONDS = 5.0


class UnreachableError(PeerError):
    """The exchange did not complete, and may be tried again."""

    def __init__(self, cause: str, silent_for: float = 0, never_reached: bool = False) -> None:
        super().__init__(cause)
        self.silent_for = silent_for  # seconds that had passed before this could be known
        self.never_reached = never_reached


@dataclass(frozen=True)
class Contact:
    heard_at: float = 0  # since the epoch; 0 if never
    version: str = ""  # the last that it gave
    dials_in: bool = False


class Exchanges:
    """Counts the exchanges under way on a connection, each of which is inside `with`."""

    def __init__(self) -> None:
        self._count, self._lock = 0, threading.Lock()

    def __enter__(self) -> None:
        with self._lock:
            self._count += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._count -= 1

    @contextlib.contextmanager
    def excusing_silence(self) -> Iterator[None]:
        """For a call with a deadline. While exchanges go on, the connection is not given up."""
        try:
            yield
        except UnreachableError as error:
            if self._count and str(error).startswith(causes.SILENT):
                raise UnreachableError(causes.BUSY) from error
            raise


class Transport(Protocol):
    def exchange(self, frames: list[pb.RequestFrame], tally: Tally) -> list[pb.ReplyFrame]: ...

    def ping(self, timeout: float) -> None: ...

    def release(self, run: int) -> None: ...

    def inventory(self) -> pb.InventoryReply: ...

    def contact(self) -> Contact: ...

    def close(self) -> None: ...


@dataclass(frozen=True)
class Server:
    name: str
    address: str
    transport: Transport

    def __str__(self) -> str:
        return f"{self.name} ({self.address})" if self.address not in ("", self.name) else self.name


class LocalHandler(Protocol):
    """A server in this process."""

    def step(self, frames: Iterable[pb.RequestFrame]) -> list[pb.ReplyFrame]: ...

    def release(self, run: int) -> None: ...

    def inventory(self) -> pb.InventoryReply: ...


class InProcessTransport:
    def __init__(self, handler: LocalHandler) -> None:
        self._handler = handler

    def exchange(self, frames: list[pb.RequestFrame], tally: Tally) -> list[pb.ReplyFrame]:
        down = [frame.SerializeToString() for frame in frames]
        tally.down += sum(map(len, down))
        reply = self._handler.step(framing.parse(data, pb.RequestFrame) for data in down)
        up = [frame.SerializeToString() for frame in reply]
        tally.up += sum(map(len, up))
        return [framing.parse(data, pb.ReplyFrame) for data in up]

    def ping(self, timeout: float) -> None:
        pass

    def release(self, run: int) -> None:
        self._handler.release(run)

    def inventory(self) -> pb.InventoryReply:
        return self._handler.inventory()

    def contact(self) -> Contact:
        return Contact(time.time())

    def close(self) -> None:
        pass


class GrpcTransport:
    def __init__(
        self,
        address: str,
        keepalive: float = liveness.KEEPALIVE_SECONDS,
        identity: Identity | None = None,
    ) -> None:
        self._address = address
        self._channel = channels.open_channel(address, keepalive, identity, peer="server")
        self._stub = ServerStub(self._channel)
        self._streams: list[Stream] = []  # those not in use
        self._longest_silence = liveness.SILENT_INTERVALS * keepalive
        self._pulse = liveness.Pulse(self._channel, liveness.beat_for(keepalive), identity)
        self._exchanges = Exchanges()
        self._heard_at, self._version = 0.0, ""
        self._was_reached = False

    def exchange(self, frames: list[pb.RequestFrame], tally: Tally) -> list[pb.ReplyFrame]:
        if not self._was_reached:
            # A request that cannot leave must not be metered.
            self.ping(max(self._longest_silence, QUICK_SECONDS))
        with self._exchanges, self._calling(), self._pulse.kept(framing.size(frames)):
            stream = self._sending(frames, tally)
            reply = stream.receive()
        self._streams.append(stream)
        return reply

    def ping(self, timeout: float) -> None:
        with self._calling():
            self._stub.Ping(pb.PingRequest(), timeout=timeout)

    def release(self, run: int) -> None:
        with self._calling():
            self._stub.Release(pb.ReleaseRequest(run=run), timeout=QUICK_SECONDS)

    def inventory(self) -> pb.InventoryReply:
        with self._exchanges.excusing_silence(), self._calling():
            reply = self._stub.Inventory(pb.InventoryRequest(), timeout=QUICK_SECONDS)
        self._version = reply.version
        return reply

    def contact(self) -> Contact:
        return Contact(self._heard_at, self._version)

    def close(self) -> None:
        for stream in self._streams[:]:
            stream.close()
        self._channel.close()

    def _sending(self, frames: list[pb.RequestFrame], tally: Tally) -> Stream:
        """A retry gets a new stream, in case the old one is out of step."""
        is_retry = tally.total > 0
        with contextlib.suppress(IndexError):
            while True:
                stream = self._streams.pop()
                if not is_retry and stream.send(frames, tally):
                    return stream
                stream.close()
        return Stream(self._channel, frames, tally)

    @contextlib.contextmanager
    def _calling(self) -> Iterator[None]:
        started = time.monotonic()
        try:
            yield
        except grpc.RpcError as error:
            if error.code() == grpc.StatusCode.PERMISSION_DENIED:
                raise RefusedError(error.details()) from error
            cause = causes.explain(error, self._address)
            if causes.is_peers_own(error):
                self._was_reached, self._heard_at = True, time.time()
            elapsed = min(time.monotonic() - started, self._longest_silence)
            silent_for = elapsed if cause.startswith(causes.SILENT) else 0
            raise UnreachableError(cause, silent_for, not self._was_reached) from error
        except ValueError as error:
            if "closed channel" not in str(error).lower():
                raise
            raise UnreachableError("the coordinator is stopping") from error
        self._was_reached, self._heard_at = True, time.time()
