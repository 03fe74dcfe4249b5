"""Accepts runs, queues them and reports on them. Knows nothing of gRPC."""

import contextlib
import hashlib
import re
import secrets
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

from thinwire_common import limits
from thinwire_common.errors import CancelledError, InputError, PeerError, ThinwireError
from thinwire_common.mentions import opt
from thinwire_common.net import events
from thinwire_common.v1 import coordinator_pb2 as pb
from thinwire_common.wire import envelope, handshake
from thinwire_coordinator.links.timing import Clock
from thinwire_coordinator.links.transport import Server
from thinwire_coordinator.runs.driver import Driver, Facilities, ReplyCache
from thinwire_coordinator.runs.states import Event, RunRecord, past_progress
from thinwire_coordinator.runs.store import MemoryStore, Store, StoreError, Unfinished, summary

PATIENCE_SECONDS = 60.0
# A run that brings the coordinator down each time must not do so for ever.
MOST_STALLS = 5
_MOST_LISTED = 10_000
_FAREWELL_SECONDS = 1.0


class Coordinator:
    def __init__(
        self,
        servers: Sequence[Server],
        patience: float = PATIENCE_SECONDS,
        *,
        store: Store | None = None,
        concurrency: int = 4,
        queue: int = 64,
        clock: Clock | None = None,
    ) -> None:
        _check_servers(servers)
        self._servers = servers
        self._store: Store = store or MemoryStore()
        self._facilities = Facilities(
            servers, patience, clock or Clock(), ReplyCache(), self._store.journal
        )
        self._concurrency, self._capacity = concurrency, concurrency + queue
        self._records: dict[str, RunRecord] = {}
        self._unkept: dict[str, pb.Result] = {}  # results that the store had no room for
        self._waiting: deque[RunRecord] = deque()
        self._running: set[RunRecord] = set()
        self._releases: list[threading.Thread] = []
        self._is_closed = False
        self._lock = threading.RLock()

    def resume(self) -> None:
        """Take up the runs that the store's last coordinator left unfinished."""
        for run in self._store.unfinished():
            record = RunRecord(run.info, run.spec, is_resumed=True)
            events.emit("run_resumed", run=record.run_id)
            if obstacle := self._obstacle(run):
                self._end(record, PeerError(f"the run cannot resume: {obstacle}"))
            else:
                self._enqueue(record)

    def start(self, spec: pb.RunSpec, submitter: str = "") -> str:
        info = _new_info(spec, submitter)
        with self._lock:
            if self._store.info(info.run_id):
                return info.run_id
            if self._is_closed:
                raise PeerError("the coordinator is stopping")
            if (unfinished := len(self._running) + len(self._waiting)) >= self._capacity:
                raise PeerError(f"the coordinator is busy with {unfinished} runs; try again later")
            self._store.add(info, spec, self._addresses())
            events.emit("run_submitted", run=info.run_id, dataset=info.dataset, by=submitter)
            self._enqueue(RunRecord(info, spec))
        return info.run_id

    def watch(
        self, run_id: str, is_wanted: Callable[[], bool] = lambda: True
    ) -> Iterator[pb.Progress]:
        record = self._record(run_id)
        return record.watch(is_wanted) if record else past_progress(self.info(run_id))

    def info(self, run_id: str) -> pb.RunInfo:
        record = self._record(run_id)
        info = record.info() if record else self._store.info(run_id)
        if info is None:
            raise InputError(f"there is no run {run_id[: limits.NAME_LENGTH]!r}")
        return info

    def runs(self, limit: int) -> list[pb.RunInfo]:
        with self._lock:
            live = dict(self._records)
            stored = self._store.latest(min(limit, _MOST_LISTED))
        return [
            summary(live[info.run_id].info().SerializeToString()) if info.run_id in live else info
            for info in stored
        ]

    def result(self, run_id: str) -> pb.Result:
        state = self.info(run_id).state
        result = self._unkept.get(run_id) or self._store.result(run_id)
        if result is None:
            raise InputError(f"run {run_id} has no result: it is {_state_name(state)}")
        return result

    def cancel(self, run_id: str) -> pb.RunInfo:
        if record := self._record(run_id):
            self._end(record, CancelledError(f"run {run_id} was cancelled"))
        return self.info(run_id)

    def status(self) -> pb.ClusterStatus:
        with ThreadPoolExecutor(len(self._servers)) as pool:
            servers = pool.map(_server_status, self._servers)
            return pb.ClusterStatus(servers=servers, revision=self.revision())

    def revision(self) -> int:
        return handshake.REVISION

    def count_running(self) -> int:
        return len(self._running)

    def count_queued(self) -> int:
        return len(self._waiting)

    def close(self) -> None:
        """Unfinished runs are left to resume where the store allows it, and else cancelled."""
        with self._lock:
            self._is_closed = True
            records = list(self._records.values())
        for record in records:
            if self._store.journal:
                record.suspend()
            else:
                self._end(
                    record, CancelledError(f"the coordinator stopped, and it has no {opt.state}")
                )
        deadline = time.monotonic() + _FAREWELL_SECONDS
        for release in self._releases:
            release.join(max(deadline - time.monotonic(), 0))
        self._store.close()
        for server in self._servers:
            server.transport.close()

    def _record(self, run_id: str) -> RunRecord | None:
        with self._lock:
            return self._records.get(run_id)

    def _addresses(self) -> list[str]:
        return [server.address or server.name for server in self._servers]

    def _obstacle(self, run: Unfinished) -> str | None:
        if run.servers != self._addresses():
            return f"it was submitted to the servers {', '.join(run.servers)}, in that order"
        if run.stalls > MOST_STALLS:
            return f"the coordinator stopped {run.stalls} times in one of its rounds"
        return None

    def _enqueue(self, record: RunRecord) -> None:
        with self._lock:
            self._records[record.run_id] = record
            self._waiting.append(record)
            self._dispatch()

    def _dispatch(self) -> None:
        while self._waiting and len(self._running) < self._concurrency and not self._is_closed:
            self._running.add(record := self._waiting.popleft())
            threading.Thread(target=self._drive, args=[record], daemon=True).start()

    def _drive(self, record: RunRecord) -> None:
        try:
            driver = Driver(record, self._facilities)
            self._end(record, driver.drive())
            self._release(record, driver.holders())
        except BaseException as error:
            if not isinstance(error, ThinwireError) and not record.stop.is_set():
                events.log.exception("run_crashed", extra={"fields": {"run": record.run_id}})
            self._end(record, error)

    def _end(self, record: RunRecord, outcome: pb.Result | BaseException) -> None:
        if isinstance(outcome, BaseException):
            event = Event.CANCEL if isinstance(outcome, CancelledError) else Event.FAIL
            result, failure = None, envelope.to_failure(outcome)
        else:
            event, result, failure = Event.FINISH, outcome, None
        record.end(event, failure, lambda info: self._keep(record, info, result))

    def _keep(self, record: RunRecord, info: pb.RunInfo, result: pb.Result | None) -> None:
        """Runs under the record's lock, so nothing may take that lock while it holds ours."""
        if result:
            info.task = result.task
        try:
            self._store.finish(info, result)
            is_kept = True
        except StoreError as error:
            events.emit("store_failed", run=record.run_id, error=str(error))
            is_kept = False
        state, cause = _state_name(info.state), info.failure.message
        events.emit("run_ended", run=record.run_id, state=state, bytes=info.bytes, error=cause)
        with self._lock:
            if is_kept:
                self._records.pop(record.run_id, None)
            elif result:
                self._unkept[record.run_id] = result
            if record in self._waiting:
                self._waiting.remove(record)
            self._running.discard(record)
            self._release(record, () if result else self._servers)
            self._dispatch()

    def _release(self, record: RunRecord, servers: Sequence[Server]) -> None:
        """Without waiting: one of them may be why the run ended."""
        with self._lock:
            releases = [release for release in self._releases if release.is_alive()]
            for server in servers:
                run = int(record.run_id, 16)
                releases.append(threading.Thread(target=_release, args=[server, run], daemon=True))
                releases[-1].start()
            self._releases = releases


def _check_servers(servers: Sequence[Server]) -> None:
    if not servers:
        raise InputError("a coordinator needs at least one server")
    for address, count in Counter(server.address.lower() for server in servers).items():
        if address and count > 1:
            raise InputError(f"the server {address} is listed twice")


def _new_info(spec: pb.RunSpec, submitter: str) -> pb.RunInfo:
    limits.check("the length of a dataset's name", len(spec.dataset), limits.NAME_LENGTH)
    limits.check("the length of a request id", len(spec.request_id), limits.NAME_LENGTH)
    run_id = secrets.token_hex(8)
    if spec.request_id:
        submission = submitter.encode() + b"\0" + spec.SerializeToString(deterministic=True)
        run_id = hashlib.blake2b(submission, digest_size=8).hexdigest()
    return pb.RunInfo(
        run_id=run_id,
        task=_task_name(spec),
        dataset=spec.dataset,
        submitter=submitter,
        submitted_at=time.time(),
    )


def _task_name(spec: pb.RunSpec) -> str:
    """Stands until the result gives the command's own."""
    task = envelope.unwrap(spec)
    if spec.HasField("low_rank"):
        return "pca" if spec.low_rank.centre else "svd"
    return re.sub("(?<=[a-z])(?=[A-Z])", "-", task.DESCRIPTOR.name.removesuffix("Task")).lower()


def _state_name(state: pb.RunState.ValueType) -> str:
    return pb.RunState.Name(state).removeprefix("RUN_STATE_").lower()


def _release(server: Server, run: int) -> None:
    with contextlib.suppress(ThinwireError):  # the server drops an idle run by itself
        server.transport.release(run)


def _server_status(server: Server) -> pb.ClusterStatus.ServerStatus:
    status = pb.ClusterStatus.ServerStatus(name=server.name, address=server.address)
    try:
        status.inventory.CopyFrom(server.transport.inventory())
    except ThinwireError as error:
        status.problem = str(error)
    contact = server.transport.contact()
    status.last_contact, status.dials_in = contact.heard_at, contact.dials_in
    status.version = status.inventory.version or contact.version
    return status
