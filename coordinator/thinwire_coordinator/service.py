"""The coordinator's gRPC service."""

import contextlib
from collections.abc import Iterator

import grpc

from thinwire_common import framing, network
from thinwire_common.errors import InputError
from thinwire_common.v1 import coordinator_pb2 as pb
from thinwire_common.v1 import coordinator_pb2_grpc as rpc
from thinwire_coordinator.coordinator import Coordinator


class _Servicer(rpc.CoordinatorServicer):
    def __init__(self, coordinator: Coordinator) -> None:
        self._coordinator = coordinator

    def StartRun(self, request: pb.RunSpec, context: grpc.ServicerContext) -> pb.RunHandle:
        with _reporting(context):
            return pb.RunHandle(run_id=self._coordinator.start(request))

    def WatchRun(
        self, request: pb.RunHandle, context: grpc.ServicerContext
    ) -> Iterator[pb.Progress]:
        with _reporting(context):
            yield from self._coordinator.watch(request.run_id)

    def GetResult(
        self, request: pb.RunHandle, context: grpc.ServicerContext
    ) -> Iterator[pb.ResultFrame]:
        with _reporting(context):
            yield from framing.split(self._coordinator.result(request.run_id), pb.ResultFrame)

    def GetStatus(
        self, request: pb.StatusRequest, context: grpc.ServicerContext
    ) -> pb.ClusterStatus:
        return self._coordinator.status()


@contextlib.contextmanager
def _reporting(context: grpc.ServicerContext) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        context.abort(grpc.StatusCode.INVALID_ARGUMENT, str(error))


def start(
    coordinator: Coordinator, address: str, insecure: bool = False
) -> tuple[grpc.Server, str]:
    """The running server, and the address that it took."""
    server = network.new_server()
    rpc.add_CoordinatorServicer_to_server(_Servicer(coordinator), server)
    bound = network.listen(server, address, insecure)
    server.start()
    return server, bound
