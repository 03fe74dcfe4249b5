"""The server's gRPC service."""

from collections.abc import Iterator

import grpc

from thinwire_common import network
from thinwire_common.v1 import server_pb2 as pb
from thinwire_common.v1 import server_pb2_grpc as rpc
from thinwire_server.handler import Handler


class _Servicer(rpc.ServerServicer):
    def __init__(self, handler: Handler) -> None:
        self._handler = handler

    def Step(
        self, request_iterator: Iterator[pb.RequestFrame], context: grpc.ServicerContext
    ) -> Iterator[pb.ReplyFrame]:
        return iter(self._handler.step(request_iterator))

    def Release(self, request: pb.ReleaseRequest, context: grpc.ServicerContext) -> pb.ReleaseReply:
        self._handler.release(request.run)
        return pb.ReleaseReply()

    def Inventory(
        self, request: pb.InventoryRequest, context: grpc.ServicerContext
    ) -> pb.InventoryReply:
        return self._handler.inventory()


def start(handler: Handler, address: str, insecure: bool = False) -> tuple[grpc.Server, str]:
    """The running server, and the address that it took."""
    server = network.new_server()
    rpc.add_ServerServicer_to_server(_Servicer(handler), server)
    bound = network.listen(server, address, insecure)
    server.start()
    return server, bound
