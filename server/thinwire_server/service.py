"""The server's gRPC service."""

import itertools
from collections.abc import Callable, Iterator

import grpc

from thinwire_common.errors import RefusedError
from thinwire_common.net import causes, channels, tls
from thinwire_common.v1 import server_pb2 as pb
from thinwire_common.v1 import server_pb2_grpc as rpc
from thinwire_common.wire import framing
from thinwire_server.endpoint import WORKERS, Endpoint
from thinwire_server.handler import Handler

NAME = pb.DESCRIPTOR.services_by_name["Server"].full_name


class Service(Endpoint, rpc.ServerServicer):
    """Listens before it has a handler, so that an occupied port shows before a long load."""

    def __init__(
        self,
        address: str,
        insecure: bool = False,
        identity: tls.Identity | None = None,
        extend: Callable[[grpc.Server], None] = lambda server: None,
    ) -> None:
        self._is_stopping = False
        self._identity = identity
        self.server = channels.new_server(WORKERS)
        rpc.add_ServerServicer_to_server(self, self.server)
        extend(self.server)
        self.address = channels.listen(self.server, address, insecure, identity)
        self.server.start()

    def Step(
        self, request_iterator: Iterator[pb.RequestFrame], context: grpc.ServicerContext
    ) -> Iterator[pb.ReplyFrame]:
        frames = _until_cut_off(request_iterator)
        for first in frames:
            handler, caller = self._admit(context)
            reply = handler.step(framing.one_message(itertools.chain([first], frames)), caller)
            if self._identity:  # it may have been revoked during a long step
                tls.admit(context, "coordinator", self._identity)
            yield from reply
            if reply[0].whole.HasField("failure"):  # the request may have been read only in part
                return

    def Release(self, request: pb.ReleaseRequest, context: grpc.ServicerContext) -> pb.ReleaseReply:
        self._admit(context)[0].release(request.run)
        return pb.ReleaseReply()

    def Inventory(
        self, request: pb.InventoryRequest, context: grpc.ServicerContext
    ) -> pb.InventoryReply:
        handler, caller = self._admit(context)
        try:
            return handler.inventory(caller)
        except RefusedError as error:
            context.abort(grpc.StatusCode.PERMISSION_DENIED, str(error))

    def Ping(self, request: pb.PingRequest, context: grpc.ServicerContext) -> pb.PingReply:
        self._admit(context)
        return pb.PingReply()

    def _end_calls(self, grace: float) -> None:
        self._is_stopping = True
        self.server.stop(grace).wait(grace + 1)

    def _admit(self, context: grpc.ServicerContext) -> tuple[Handler, str]:
        identity = self._identity
        caller = tls.admit(context, "coordinator", identity) if identity else context.peer()
        if self.handler is None:
            context.abort(grpc.StatusCode.UNAVAILABLE, causes.STILL_LOADING)
        if self._is_stopping:
            context.abort(grpc.StatusCode.UNAVAILABLE, causes.STOPPING)
        return self.handler, caller


def _until_cut_off(frames: Iterator[pb.RequestFrame]) -> Iterator[pb.RequestFrame]:
    """A lost connection leaves a message cut short, which is no fault of this server's."""
    try:
        yield from frames
    except grpc.RpcError:
        return


def start(
    handler: Handler, address: str, insecure: bool = False, identity: tls.Identity | None = None
) -> tuple[grpc.Server, str]:
    """The running server, and the address that it took."""
    service = Service(address, insecure, identity)
    service.handler = handler
    return service.server, service.address
