"""A connection to a coordinator."""

import contextlib
import numbers
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, Self

from thinwire.inputs.shards import check_layout
from thinwire.python_terms import Served, in_python_terms
from thinwire.runs import older_coordinator
from thinwire.runs.history import RunInfo, run_info
from thinwire.runs.remote import RemoteBackend
from thinwire.runs.result import Result, decode_result
from thinwire_common.errors import InputError, PeerError, ThinwireError
from thinwire_common.net.tls import load_identity
from thinwire_common.v1 import coordinator_pb2 as pb
from thinwire_common.wire import envelope
from thinwire_data.prepare import wire
from thinwire_data.prepare.recipe import Recipe

Listener = Callable[[pb.Progress], None]


class Backend(Protocol):
    """A coordinator, in this process or behind gRPC."""

    def start(self, spec: pb.RunSpec) -> str: ...

    def watch(self, run_id: str) -> Iterator[pb.Progress]: ...

    def result(self, run_id: str) -> pb.Result: ...

    def info(self, run_id: str) -> pb.RunInfo: ...

    def runs(self, limit: int) -> list[pb.RunInfo]: ...

    def cancel(self, run_id: str) -> pb.RunInfo: ...

    def status(self) -> pb.ClusterStatus: ...

    def revision(self) -> int: ...

    def close(self) -> None: ...


class Cluster:
    """Use as a context manager, or call `close`."""

    def __init__(self, backend: Backend, request_id: str | None = None) -> None:
        self._backend = backend
        self._request_id = _text("a request id", request_id or "")
        self._told: set[str] = set()  # notes that the user has had, as the files were loaded

    @in_python_terms
    def dataset(
        self,
        name: str,
        partition: str = "rows",
        *,
        match: str = "same",
        missing: str = "refuse",
        one_hot: Sequence[str] = (),
        numeric_only: bool = False,
        normalize_rows: float | None = None,
        entrywise: str | None = None,
        area_weights: bool = False,
        **steps: Any,
    ) -> "Dataset":
        """What every server holds under `name`, for an estimator's `fit`.

        `missing="mean"` and the keywords after it prepare the values, as for `Shards`.
        """
        steps.update(
            missing=missing,
            one_hot=one_hot,
            numeric_only=numeric_only,
            normalize_rows=normalize_rows,
            entrywise=entrywise,
            area_weights=area_weights,
        )
        choices = Recipe.taken_from(steps)
        if steps.pop("missing", "refuse") != "refuse":
            raise InputError(
                f"missing is 'refuse' or 'mean', not {missing!r}; the other policies belong on "
                "`thinwire serve`, which reads the files"
            )
        for keyword in steps:
            raise TypeError(f"dataset() got an unexpected keyword argument {keyword!r}")
        name = _text("a dataset's name", name)
        return Dataset(self, name, *check_layout(partition, match), choices)

    def runs(self, limit: int = 20) -> list[RunInfo]:
        """The latest runs, newest first, without their reports."""
        if not isinstance(limit, numbers.Integral) or limit < 1:
            raise InputError(f"the limit must be a whole number from 1 up, not {limit!r}")
        return [run_info(info) for info in self._backend.runs(min(int(limit), 1 << 31))]

    def show(self, run_id: str) -> RunInfo:
        """One run as it stands, with its report once it is done."""
        info = self._backend.info(_text("a run's id", run_id))
        is_done = info.state == pb.RUN_STATE_DONE
        return run_info(info, decode_result(self._backend.result(run_id)).run if is_done else None)

    def cancel(self, run_id: str) -> RunInfo:
        """Stop a run and the servers' work on it. A run that has ended stays as it is."""
        return run_info(self._backend.cancel(_text("a run's id", run_id)))

    def save(self, run_id: str, path: str | os.PathLike[str]) -> None:
        """Wait for a run to end, and write its model for `thinwire.load`."""
        from thinwire.models.model_file import write_model

        write_model(path, await_result(self, run_id))

    def close(self) -> None:
        self._backend.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


@dataclass(frozen=True)
class Dataset(Served):
    cluster: Cluster
    name: str
    partition: str = "rows"
    match: str = "same"
    choices: Recipe = field(default_factory=Recipe)
    masked: bool = False  # every run on it is masked


@in_python_terms
def connect(
    address: str, *, tls: str | os.PathLike[str] | None = None, request_id: str | None = None
) -> Cluster:
    """The cluster behind the coordinator at HOST:PORT.

    `tls` is a client's folder from `thinwire certs`. Under a `request_id`, asking for the same
    thing again, from any process, finds the first run and starts no other.
    """
    identity = None if tls is None else load_identity(tls, "client")
    return Cluster(RemoteBackend(address, identity), request_id)


def submit(dataset: Dataset, spec: pb.RunSpec, listener: Listener | None = None) -> Result:
    """Run to the end; Ctrl-C cancels. `spec` needs only its task, seed and budget."""
    request = pb.RunSpec(
        dataset=dataset.name,
        partition=pb.Partition.Value(f"PARTITION_{dataset.partition.upper()}"),
        match=pb.Match.Value(f"MATCH_{dataset.match.upper()}"),
        request_id=dataset.cluster._request_id,
        masked=dataset.masked,
    )
    request.MergeFrom(spec)
    if dataset.choices:
        for name in (name for step in dataset.choices for name in step.columns_taken()):
            _text("a column's name", name)
        request.preparation.CopyFrom(wire.encode(dataset.choices).recipe.choices)
    backend = dataset.cluster._backend
    older_coordinator.require_fields(request, backend.revision)
    run_id = backend.start(request)
    try:
        return await_result(dataset.cluster, run_id, listener)
    except KeyboardInterrupt:
        with contextlib.suppress(ThinwireError):
            backend.cancel(run_id)
        raise


def await_result(cluster: Cluster, run_id: str, listener: Listener | None = None) -> Result:
    for progress in cluster._backend.watch(_text("a run's id", run_id)):
        if listener:
            listener(progress)
        if progress.HasField("failure"):
            raise envelope.from_failure(progress.failure)
        if progress.state == pb.RUN_STATE_DONE:
            return decode_result(cluster._backend.result(run_id))
    raise PeerError(f"the coordinator stopped before run {run_id} ended")


def _text(what: str, value: object) -> str:
    if not isinstance(value, str) or any("\ud800" <= letter <= "\udfff" for letter in value):
        raise InputError(f"{what} must be Unicode text, not {value!r}")
    return value
