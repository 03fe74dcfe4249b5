"""Carries one run from its first round to its result: fan-out, the journal and the byte budget."""

import json
import queue
import threading
import time
import zlib
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

from google.protobuf.message import Message

from thinwire_common.errors import PeerError
from thinwire_common.mentions import Wording, to_wire
from thinwire_common.net import events
from thinwire_common.v1 import coordinator_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Close, Open
from thinwire_common.v1.server_pb2 import Request
from thinwire_common.wire import codec
from thinwire_coordinator.links.link import (
    MOST_ATTEMPTS,
    SMALLEST_REPLY,
    Account,
    KeyLostError,
    Line,
    Link,
    Terms,
    over_budget,
    request_size,
)
from thinwire_coordinator.links.timing import Clock
from thinwire_coordinator.links.transport import Server
from thinwire_coordinator.protocols.registry import begin
from thinwire_coordinator.protocols.rounds import Outcome, Round, Run
from thinwire_coordinator.runs.states import RunRecord
from thinwire_coordinator.runs.store import Entry, Journal

_MOST_CACHED_BYTES = 256 << 20
_MOST_CACHED = 4096


class ReplyCache:
    """Replies that later runs may reuse: the sites' labels."""

    def __init__(self) -> None:
        self._replies: OrderedDict[Hashable, tuple[Message, int]] = OrderedDict()
        self._bytes = 0
        self._lock = threading.Lock()

    def get(self, key: Hashable) -> Message | None:
        with self._lock:
            if key not in self._replies:
                return None
            self._replies.move_to_end(key)
            return self._replies[key][0]

    def put(self, key: Hashable, reply: Message) -> None:
        with self._lock:
            if key not in self._replies:
                self._replies[key] = reply, reply.ByteSize()
                self._bytes += self._replies[key][1]
            while self._bytes > _MOST_CACHED_BYTES or len(self._replies) > _MOST_CACHED:
                self._bytes -= self._replies.popitem(last=False)[1][1]


@dataclass(frozen=True)
class Facilities:
    """What all of a coordinator's runs share."""

    servers: Sequence[Server]
    patience: float
    clock: Clock
    cache: ReplyCache
    journal: Journal | None


class Driver:
    def __init__(self, record: RunRecord, facilities: Facilities) -> None:
        self._record = record
        self._cache = facilities.cache
        self._journal = facilities.journal
        self._terms = Terms(
            int(record.run_id, 16),
            bool(record.spec.max_bytes),
            facilities.patience,
            record.is_resumed,
            record.stop,
            facilities.clock,
        )
        self._servers = facilities.servers
        self._begin_afresh()
        self._rounds: list[pb.RoundTraffic] = []
        self._metered = 0
        self._earlier_seconds = 0.0
        self._pool = ThreadPoolExecutor(len(self._links))
        self._arrivals: queue.SimpleQueue[Future[Message] | None] = queue.SimpleQueue()

    def drive(self) -> pb.Result:
        started, arrivals = time.perf_counter(), self._arrivals
        self._record.stop.on_set(lambda: arrivals.put(None))
        try:
            outcome = self._converse_with_keys()
        finally:
            self._pool.shutdown(wait=False)
        return self._result(outcome, self._earlier_seconds + time.perf_counter() - started)

    def holders(self) -> list[Server]:
        """The servers that the last round left out."""
        return [link.server for link in self._links if link.is_open]

    def _begin_afresh(self) -> None:
        self._links = [Link(server, self._terms) for server in self._servers]
        self._run = Run(self._record.spec, [server.name for server in self._servers])

    def _converse_with_keys(self) -> Outcome:
        """A masked run whose server lost its key is begun again, and all the servers draw new ones.

        Nothing of the old attempt is used, so no old term meets a new one.
        """
        for _ in range(MOST_ATTEMPTS):
            try:
                return self._converse()
            except KeyLostError:
                events.emit("new_keys", run=self._record.run_id)
                self._begin_afresh()
        raise PeerError(f"servers lost their keys for this masked run {MOST_ATTEMPTS} times")

    def _converse(self) -> Outcome:
        conversation = begin(self._run)
        round_ = next(conversation)
        while True:
            replies = self._play(round_)
            try:
                round_ = conversation.send(replies)
            except StopIteration as end:
                if not round_.last:
                    self._play(Round("close", [Close()] * len(self._links), last=True))
                return self._run.completed(end.value)

    def _play(self, round_: Round) -> list[Message | None]:
        assert not (round_.cache_keys and self._run.placements), "they might never be sent"
        requests = {
            index: link.request(
                step, round_.last, self._run.placements.pop(index, None), round_.masking
            )
            for index, (link, step) in enumerate(zip(self._links, round_.steps, strict=True))
            if step is not None
        }
        entry = self._entry(round_)
        self._record.begin_round(entry)
        replies = self._ask(round_, requests, entry) if entry.replies is None else entry.replies
        self._metered += entry.bytes
        self._rounds.append(entry.traffic(self._run.servers))
        self._record.end_round(self._rounds[-1])
        for index, request in requests.items():
            if (reply := replies[index]) is None:
                raise KeyLostError
            self._run.spent += self._links[index].settle(
                request, reply, entry.lines[index].is_cached
            )
        return list(replies)

    def _entry(self, round_: Round) -> Entry:
        """As far as the journal has it."""
        checksum = _checksum(round_) if self._journal else 0
        if self._journal and self._record.is_resumed:
            entry = self._journal.read(self._record.run_id, len(self._rounds))
            if entry and (entry.name, entry.steps_checksum) != (round_.name, checksum):
                raise PeerError(
                    "the run cannot resume: the coordinator now computes other requests than "
                    "before its restart, as after an upgrade; submit the run again"
                )
            if entry:
                self._earlier_seconds += entry.seconds
                return entry
        return Entry(round_.name, round_.setup, checksum, [Line() for _ in self._links])

    def _ask(
        self, round_: Round, requests: dict[int, Request], entry: Entry
    ) -> list[Message | None]:
        started, save = time.perf_counter(), self._saver(entry)
        keys = _cache_keys(round_)
        replies = [self._cache.get(keys[i]) if i in keys else None for i in range(len(self._links))]
        for line, reply in zip(entry.lines, replies, strict=True):
            line.is_cached = reply is not None
        wanted = {index: request for index, request in requests.items() if replies[index] is None}
        try:
            for index, reply in self._fan_out(wanted, entry, save, round_).items():
                replies[index] = reply
                if index in keys:
                    self._cache.put(keys[index], reply)
        except KeyLostError:  # journalled as a round that ended without replies
            replies = [None] * len(replies)
        finally:
            entry.seconds = time.perf_counter() - started
            self._log(entry)
        entry.replies = replies
        save()
        return replies

    def _saver(self, entry: Entry) -> Callable[[], None]:
        journal, run_id, number = self._journal, self._record.run_id, len(self._rounds)
        return lambda: journal.write(run_id, number, entry) if journal else None

    def _fan_out(
        self, requests: dict[int, Request], entry: Entry, save: Callable[[], None], round_: Round
    ) -> dict[int, Message]:
        """All the replies, or the first error."""
        calls, had_faults = {}, self._metered + entry.bytes > self._run.spent
        for index, ceiling in self._ceilings(requests, entry, had_faults).items():
            account = Account(entry.lines[index], ceiling, save, had_faults)
            calls[index] = self._pool.submit(self._links[index].call, requests[index], account)
            calls[index].add_done_callback(self._arrivals.put)
        for _ in calls:
            arrival = self._arrivals.get()
            self._record.stop.check()
            assert arrival, "only a stop sends None"
            if isinstance(arrival.exception(), KeyLostError):
                continue  # no request may still be on its way when the run begins again
            reply = arrival.result()
            if round_.decoder:
                round_.decoder.anticipate(reply)
        return {index: future.result() for index, future in calls.items()}

    def _ceilings(
        self, requests: dict[int, Request], entry: Entry, had_faults: bool
    ) -> dict[int, int]:
        """Each server may use its request's size, and an equal part of what the budget leaves."""
        budget = self._record.spec.max_bytes
        if not budget or not requests:
            return dict.fromkeys(requests, 0)
        sizes = {index: request_size(request) for index, request in requests.items()}
        part = (budget - self._metered - entry.bytes - sum(sizes.values())) // len(requests)
        if part < SMALLEST_REPLY:
            raise over_budget(had_faults)
        return {i: entry.lines[i].tally.total + size + part for i, size in sizes.items()}

    def _log(self, entry: Entry) -> None:
        events.emit(
            "round",
            run=self._record.run_id,
            number=len(self._rounds) + 1,
            name=entry.name,
            up=sum(line.tally.up for line in entry.lines),
            down=sum(line.tally.down for line in entry.lines),
            seconds=round(entry.seconds, 4),
        )

    def _result(self, outcome: Outcome, seconds: float) -> pb.Result:
        return pb.Result(
            run_id=self._record.run_id,
            task=outcome.task,
            spec=self._record.spec,
            seconds=seconds,
            rounds=self._rounds,
            arrays={
                name: pb.Tensor(shape=array.shape, values=codec.encode(array.reshape(1, -1)))
                for name, array in outcome.arrays.items()
            },
            labels={name: codec.encode_labels(texts) for name, texts in outcome.labels.items()},
            facts=Wording(json.dumps(outcome.facts, allow_nan=False)),
            note_mentions=to_wire(outcome.facts.get("notes", ()))[1],
        )


def _cache_keys(round_: Round) -> dict[int, Hashable]:
    """Each server has its own, so that none can answer for another."""
    pairs = zip(round_.steps, round_.cache_keys or (), strict=False)
    return {i: (i, type(step), key) for i, (step, key) in enumerate(pairs) if step is not None}


def _checksum(round_: Round) -> int:
    checksum = zlib.crc32(round_.masking.SerializeToString()) if round_.masking else 0
    for step in round_.steps:
        if isinstance(step, Open):  # the release named no task, and its journals must still resume
            step = Open(dataset=step.dataset, masked_partition=step.masked_partition)
        data = b"" if step is None else step.SerializeToString(deterministic=True)
        checksum = zlib.crc32(data + type(step).__name__.encode(), checksum)
    return checksum
