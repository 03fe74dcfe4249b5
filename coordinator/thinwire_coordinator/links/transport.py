"""How frames reach a server. Both transports carry the same serialised messages."""

import contextlib
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol

import grpc

from thinwire_common.errors import PeerError, RefusedError
from thinwire_common.net import channels
from thinwire_common.net.tls import Identity
from thinwire_common.v1 import server_pb2 as pb
from thinwire_common.v1.server_pb2_grpc import ServerStub
from thinwire_common.wire import framing
from thinwire_common.wire.meter import Tally
from thinwire_coordinator.links.stream import Stream

_QUICK_SECONDS = 5.0


class UnreachableError(PeerError):
    """The exchange did not complete, and may be tried again."""

    def __init__(self, cause: str, silent_for: float = 0, never_reached: bool = False) -> None:
        super().__init__(cause)
        self.silent_for = silent_for  # seconds that had passed before this could be known
        self.never_reached = never_reached


class Transport(Protocol):
    def exchange(self, frames: list[pb.RequestFrame], tally: Tally) -> list[pb.ReplyFrame]: ...

    def ping(self, timeout: float) -> None: ...

    def release(self, run: int) -> None: ...

    def inventory(self) -> pb.InventoryReply: ...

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

    def close(self) -> None:
        pass


class GrpcTransport:
    def __init__(
        self,
        address: str,
        keepalive: float = channels.KEEPALIVE_SECONDS,
        identity: Identity | None = None,
    ) -> None:
        self._address = address
        self._channel = channels.open_channel(address, keepalive, identity, peer="server")
        self._stub = ServerStub(self._channel)
        self._streams: list[Stream] = []  # those not in use
        self._longest_silence = channels.SILENT_INTERVALS * keepalive
        self._was_reached = False

    def exchange(self, frames: list[pb.RequestFrame], tally: Tally) -> list[pb.ReplyFrame]:
        if not self._was_reached:
            self.ping(self._longest_silence)  # a request that cannot leave must not be metered
        with self._calling():
            stream = self._sending(frames, tally)
            reply = stream.receive()
        self._streams.append(stream)
        return reply

    def ping(self, timeout: float) -> None:
        with self._calling():
            self._stub.Ping(pb.PingRequest(), timeout=timeout)

    def release(self, run: int) -> None:
        with self._calling():
            self._stub.Release(pb.ReleaseRequest(run=run), timeout=_QUICK_SECONDS)

    def inventory(self) -> pb.InventoryReply:
        with self._calling():
            return self._stub.Inventory(pb.InventoryRequest(), timeout=_QUICK_SECONDS)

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
            cause = channels.explain(error, self._address)
            self._was_reached |= cause == channels.STILL_LOADING
            elapsed = min(time.monotonic() - started, self._longest_silence)
            silent_for = elapsed if cause == channels.SILENT else 0
            raise UnreachableError(cause, silent_for, not self._was_reached) from error
        except ValueError as error:
            if "closed channel" not in str(error).lower():
                raise
            raise UnreachableError("the coordinator is stopping") from error
        self._was_reached = True
