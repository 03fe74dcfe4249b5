"""A connection to a coordinator."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol, Self

import grpc

from thinwire.result import Result, decode_result
from thinwire.shards import check_layout
from thinwire_common import envelope, framing, network
from thinwire_common.errors import InputError, PeerError
from thinwire_common.v1 import coordinator_pb2 as pb
from thinwire_common.v1.coordinator_pb2_grpc import CoordinatorStub

Listener = Callable[[pb.Progress], None]
_QUICK_SECONDS = 15.0


class Backend(Protocol):
    """A coordinator, in this process or behind gRPC."""

    def start(self, spec: pb.RunSpec) -> str: ...

    def watch(self, run_id: str) -> Iterator[pb.Progress]: ...

    def result(self, run_id: str) -> pb.Result: ...

    def status(self) -> pb.ClusterStatus: ...

    def close(self) -> None: ...


class RemoteBackend:
    def __init__(self, address: str) -> None:
        self._address = address
        self._channel = network.open_channel(address)
        self._stub = CoordinatorStub(self._channel)

    def start(self, spec: pb.RunSpec) -> str:
        with self._translated():
            return self._stub.StartRun(spec, timeout=_QUICK_SECONDS).run_id

    def watch(self, run_id: str) -> Iterator[pb.Progress]:
        with self._translated():
            yield from self._stub.WatchRun(pb.RunHandle(run_id=run_id))

    def result(self, run_id: str) -> pb.Result:
        with self._translated():
            return framing.join(self._stub.GetResult(pb.RunHandle(run_id=run_id)), pb.Result)

    def status(self) -> pb.ClusterStatus:
        with self._translated():
            return self._stub.GetStatus(pb.StatusRequest(), timeout=_QUICK_SECONDS)

    def close(self) -> None:
        self._channel.close()

    @contextlib.contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except grpc.RpcError as error:
            if error.code() == grpc.StatusCode.INVALID_ARGUMENT:
                raise InputError(error.details()) from error
            message = f"cannot reach the coordinator at {self._address}: {error.details()}"
            raise PeerError(message) from error


class Cluster:
    """Use as a context manager, or call `close`."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    def dataset(self, name: str, partition: str = "rows", *, match: str = "same") -> "Dataset":
        """What every server holds under `name`, for an estimator's `fit`."""
        return Dataset(self, name, *check_layout(partition, match))

    def close(self) -> None:
        self._backend.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


@dataclass(frozen=True)
class Dataset:
    cluster: Cluster
    name: str
    partition: str = "rows"
    match: str = "same"


def connect(address: str) -> Cluster:
    """The cluster behind the coordinator at HOST:PORT."""
    return Cluster(RemoteBackend(address))


def submit(dataset: Dataset, spec: pb.RunSpec, listener: Listener | None = None) -> Result:
    """Run to the end. `spec` needs only its task, seed and budget."""
    request = pb.RunSpec(
        dataset=dataset.name,
        partition=f"PARTITION_{dataset.partition.upper()}",
        match=f"MATCH_{dataset.match.upper()}",
    )
    request.MergeFrom(spec)
    backend = dataset.cluster._backend
    run_id = backend.start(request)
    for progress in backend.watch(run_id):
        if listener:
            listener(progress)
        if progress.HasField("failure"):
            raise envelope.from_failure(progress.failure)
    return decode_result(backend.result(run_id))
