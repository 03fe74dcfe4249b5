"""Accepts runs and reports on them. Knows nothing of gRPC."""

import secrets
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

from google.protobuf.message import Message

from thinwire_common.errors import InputError, PeerError
from thinwire_common.v1 import coordinator_pb2 as pb
from thinwire_coordinator.driver import Driver
from thinwire_coordinator.states import RunRecord
from thinwire_coordinator.transport import Server

PATIENCE_SECONDS = 60.0


class Coordinator:
    def __init__(self, servers: Sequence[Server], patience: float = PATIENCE_SECONDS) -> None:
        if not servers:
            raise InputError("a coordinator needs at least one server")
        self._servers = servers
        self._patience = patience
        self._records: dict[str, RunRecord] = {}
        self._cache: dict[int, Message] = {}

    def start(self, spec: pb.RunSpec) -> str:
        record = RunRecord(f"{secrets.randbits(63) + 1:016x}", spec)
        self._records[record.run_id] = record
        driver = Driver(record, self._servers, self._patience, self._cache)
        threading.Thread(target=driver.drive, daemon=True).start()
        return record.run_id

    def watch(self, run_id: str) -> Iterator[pb.Progress]:
        return self._record(run_id).watch()

    def result(self, run_id: str) -> pb.Result:
        result = self._record(run_id).result
        if result is None:
            raise InputError(f"run {run_id} has no result")
        return result

    def status(self) -> pb.ClusterStatus:
        with ThreadPoolExecutor(len(self._servers)) as pool:
            return pb.ClusterStatus(servers=pool.map(_server_status, self._servers))

    def close(self) -> None:
        for record in self._records.values():
            record.stop.set()
        for server in self._servers:
            server.transport.close()

    def _record(self, run_id: str) -> RunRecord:
        if run_id not in self._records:
            raise InputError(f"there is no run {run_id!r}")
        return self._records[run_id]


def _server_status(server: Server) -> pb.ClusterStatus.ServerStatus:
    status = pb.ClusterStatus.ServerStatus(name=server.name, address=server.address)
    try:
        status.inventory.CopyFrom(server.transport.inventory())
    except PeerError as error:
        status.problem = str(error)
    return status
