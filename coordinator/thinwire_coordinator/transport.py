"""How frames reach a server. Both transports carry the same serialised messages."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

import grpc

from thinwire_common import framing, network
from thinwire_common.errors import PeerError
from thinwire_common.meter import MeterInterceptor, Tally
from thinwire_common.v1 import server_pb2 as pb
from thinwire_common.v1.server_pb2_grpc import ServerStub

_QUICK_SECONDS = 5.0


class UnreachableError(PeerError):
    """The exchange did not complete, and may be tried again."""


class Transport(Protocol):
    def exchange(self, frames: list[pb.RequestFrame], tally: Tally) -> list[pb.ReplyFrame]: ...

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

    def release(self, run: int) -> None:
        self._handler.release(run)

    def inventory(self) -> pb.InventoryReply:
        return self._handler.inventory()

    def close(self) -> None:
        pass


class GrpcTransport:
    def __init__(self, address: str, keepalive: float = network.KEEPALIVE_SECONDS) -> None:
        self._channel = network.open_channel(address, keepalive)
        self._stub = ServerStub(self._channel)

    def exchange(self, frames: list[pb.RequestFrame], tally: Tally) -> list[pb.ReplyFrame]:
        metered = ServerStub(grpc.intercept_channel(self._channel, MeterInterceptor(tally)))
        try:
            return list(metered.Step(iter(frames)))
        except grpc.RpcError as error:
            raise UnreachableError(_cause(error)) from error

    def release(self, run: int) -> None:
        try:
            self._stub.Release(pb.ReleaseRequest(run=run), timeout=_QUICK_SECONDS)
        except grpc.RpcError as error:
            raise UnreachableError(_cause(error)) from error

    def inventory(self) -> pb.InventoryReply:
        try:
            return self._stub.Inventory(pb.InventoryRequest(), timeout=_QUICK_SECONDS)
        except grpc.RpcError as error:
            raise UnreachableError(_cause(error)) from error

    def close(self) -> None:
        self._channel.close()


def _cause(error: grpc.RpcError) -> str:
    return str(error.details() or error.code().name)
