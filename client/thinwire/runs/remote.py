"""A coordinator behind gRPC. Once it has answered, its restarts are waited out."""

import itertools
import secrets
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

import grpc

from thinwire_common.errors import InputError, PeerError, RefusedError
from thinwire_common.mentions import marked, opt
from thinwire_common.net import causes, channels, liveness
from thinwire_common.net.tls import Identity
from thinwire_common.v1 import coordinator_pb2 as pb
from thinwire_common.v1.coordinator_pb2_grpc import CoordinatorStub
from thinwire_common.wire import framing

T = TypeVar("T")

_PATIENCE_SECONDS = 60.0
_FIRST_CONTACT_SECONDS = 1.0
_QUICK_SECONDS = 15.0
_CANCEL_SECONDS = 5.0
_PAUSE_SECONDS = 0.2
# Often enough for a coordinator with little patience, whose own is not known here.
_BEAT_SECONDS = 0.5
_GOING_ON = (pb.RUN_STATE_QUEUED, pb.RUN_STATE_RUNNING)
_VERDICTS = {
    grpc.StatusCode.INVALID_ARGUMENT: InputError,
    grpc.StatusCode.PERMISSION_DENIED: RefusedError,
    grpc.StatusCode.FAILED_PRECONDITION: PeerError,
}


class RemoteBackend:
    def __init__(self, address: str, identity: Identity | None = None) -> None:
        self._address = address
        self._channel = channels.open_channel(address, identity=identity, peer="coordinator")
        self._stub = CoordinatorStub(self._channel)
        self._pulse = liveness.Pulse(self._channel, _BEAT_SECONDS, identity)
        self._was_reached = False

    def start(self, spec: pb.RunSpec) -> str:
        # With an id, sending it again is safe.
        spec.request_id = spec.request_id or secrets.token_hex(16)
        frames = framing.split(spec, pb.SpecFrame)

        def submit() -> pb.RunHandle:
            with self._pulse.kept(framing.size(frames)):
                return self._stub.StartRun(iter(frames))

        return self._persist(submit).run_id

    def watch(self, run_id: str) -> Iterator[pb.Progress]:
        """Each stream starts from the run's beginning, so what was seen is passed over."""
        seen, lost_at = 0, None
        while True:
            stream, cause = self._stub.WatchRun(pb.RunHandle(run_id=run_id)), causes.STOPPING
            try:
                for number, progress in zip(itertools.count(1), stream):
                    self._was_reached, lost_at = True, None
                    if progress.state not in _GOING_ON:
                        yield progress
                        return
                    if number > seen:
                        seen = number
                        yield progress
            except grpc.RpcError as error:
                if seen and error.code() == grpc.StatusCode.INVALID_ARGUMENT:
                    raise PeerError(
                        f"the coordinator at {self._address} restarted and lost run {run_id}; it "
                        f"keeps runs only under {opt.state}"
                    ) from error
                cause = self._cause(error)
            finally:
                stream.cancel()
            lost_at = lost_at or time.monotonic()
            self._pause(lost_at, f"{cause}; `thinwire show {run_id}` will find the run")

    def result(self, run_id: str) -> pb.Result:
        def fetch() -> pb.Result:
            with self._pulse.kept():
                return framing.join(self._stub.GetResult(pb.RunHandle(run_id=run_id)), pb.Result)

        return self._persist(fetch)

    def info(self, run_id: str) -> pb.RunInfo:
        handle = pb.RunHandle(run_id=run_id)
        return self._persist(lambda: self._stub.GetRun(handle, timeout=_QUICK_SECONDS))

    def runs(self, limit: int) -> list[pb.RunInfo]:
        request = pb.ListRunsRequest(limit=limit)
        return list(
            self._persist(lambda: self._stub.ListRuns(request, timeout=_QUICK_SECONDS)).runs
        )

    def cancel(self, run_id: str) -> pb.RunInfo:
        handle = pb.RunHandle(run_id=run_id)
        return self._persist(
            lambda: self._stub.CancelRun(handle, timeout=_CANCEL_SECONDS), is_urgent=True
        )

    def status(self) -> pb.ClusterStatus:
        return self._status(pb.StatusRequest())

    def revision(self) -> int:
        return self._status(pb.StatusRequest(revision_only=True)).revision

    def close(self) -> None:
        self._channel.close()

    def _status(self, request: pb.StatusRequest) -> pb.ClusterStatus:
        return self._persist(
            lambda: self._stub.GetStatus(request, timeout=_QUICK_SECONDS), is_urgent=True
        )

    def _persist(self, call: Callable[[], T], is_urgent: bool = False) -> T:
        since = time.monotonic()
        while True:
            try:
                reply = call()
            except grpc.RpcError as error:
                self._pause(since, self._cause(error), is_urgent)
            else:
                self._was_reached = True
                return reply

    def _cause(self, error: grpc.RpcError) -> str:
        """Raises what trying again cannot mend."""
        if error.code() in _VERDICTS:
            raise _VERDICTS[error.code()](error.details()) from error
        return causes.explain(error, self._address)

    def _pause(self, since: float, cause: str, is_urgent: bool = False) -> None:
        patience = (
            _PATIENCE_SECONDS if self._was_reached and not is_urgent else _FIRST_CONTACT_SECONDS
        )
        if time.monotonic() - since > patience:
            raise PeerError(
                f"cannot reach the coordinator at {self._address}: {marked(cause)}"
            ) from None
        time.sleep(_PAUSE_SECONDS)
