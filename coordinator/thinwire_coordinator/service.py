"""The coordinator's gRPC service."""

import contextlib
from collections.abc import Callable, Iterator

import grpc

from thinwire_common import limits
from thinwire_common.errors import InputError, ThinwireError
from thinwire_common.net import channels, events, tls
from thinwire_common.v1 import coordinator_pb2 as pb
from thinwire_common.v1 import coordinator_pb2_grpc as rpc
from thinwire_common.v1.dial_pb2_grpc import add_SwitchboardServicer_to_server
from thinwire_common.wire import framing
from thinwire_coordinator.coordinator import Coordinator
from thinwire_coordinator.links.switchboard import Switchboard

NAME = pb.DESCRIPTOR.services_by_name["Coordinator"].full_name
# Each watcher of a run holds a thread.
_WORKERS = 2 * (limits.CONCURRENT_RUNS + limits.QUEUED_RUNS)


class _Servicer(rpc.CoordinatorServicer):
    def __init__(self, coordinator: Coordinator, identity: tls.Identity | None) -> None:
        self._coordinator = coordinator
        self._identity = identity

    def StartRun(
        self, request_iterator: Iterator[pb.SpecFrame], context: grpc.ServicerContext
    ) -> pb.RunHandle:
        with self._answering(context) as caller:
            spec = framing.join(request_iterator, pb.RunSpec)
            return pb.RunHandle(run_id=self._coordinator.start(spec, caller))

    def WatchRun(
        self, request: pb.RunHandle, context: grpc.ServicerContext
    ) -> Iterator[pb.Progress]:
        with self._answering(context):
            for progress in self._coordinator.watch(request.run_id, context.is_active):
                self._admit(context)
                yield progress

    def GetResult(
        self, request: pb.RunHandle, context: grpc.ServicerContext
    ) -> Iterator[pb.ResultFrame]:
        with self._answering(context):
            for frame in framing.split(self._coordinator.result(request.run_id), pb.ResultFrame):
                self._admit(context)
                yield frame

    def GetRun(self, request: pb.RunHandle, context: grpc.ServicerContext) -> pb.RunInfo:
        with self._answering(context):
            return self._coordinator.info(request.run_id)

    def ListRuns(self, request: pb.ListRunsRequest, context: grpc.ServicerContext) -> pb.RunList:
        with self._answering(context):
            return pb.RunList(runs=self._coordinator.runs(request.limit))

    def CancelRun(self, request: pb.RunHandle, context: grpc.ServicerContext) -> pb.RunInfo:
        with self._answering(context) as caller:
            info = self._coordinator.cancel(request.run_id)
            events.emit("cancel_requested", run=info.run_id, by=caller)
            return info

    def GetStatus(
        self, request: pb.StatusRequest, context: grpc.ServicerContext
    ) -> pb.ClusterStatus:
        with self._answering(context):
            if request.revision_only:
                return pb.ClusterStatus(revision=self._coordinator.revision())
            return self._coordinator.status()

    def _admit(self, context: grpc.ServicerContext) -> str:
        return tls.admit(context, "client", self._identity) if self._identity else ""

    @contextlib.contextmanager
    def _answering(self, context: grpc.ServicerContext) -> Iterator[str]:
        """Yields the caller's name."""
        caller = self._admit(context)
        try:
            yield caller
        except InputError as error:
            context.abort(grpc.StatusCode.INVALID_ARGUMENT, str(error))
        except ThinwireError as error:
            context.abort(grpc.StatusCode.FAILED_PRECONDITION, str(error))


def start(
    coordinator: Coordinator,
    address: str,
    insecure: bool = False,
    identity: tls.Identity | None = None,
    prepare: Callable[[grpc.Server], None] = lambda server: None,
    switchboard: Switchboard | None = None,
) -> tuple[grpc.Server, str]:
    """The running server, and the address that it took. `prepare` runs before the first call."""
    switchboard = switchboard or Switchboard(identity=identity)  # which refuses every site by name
    sites = len(switchboard.sites)
    server = channels.new_server(_WORKERS + 2 * sites, switchboard.keepalive if sites else None)
    add_SwitchboardServicer_to_server(switchboard, server)
    rpc.add_CoordinatorServicer_to_server(_Servicer(coordinator, identity), server)
    bound = channels.listen(server, address, insecure, identity)
    prepare(server)
    server.start()
    return server, bound
