"""Carries one run from its first round to its result: fan-out, the meter and the byte budget."""

import contextlib
import json
import logging
import threading
import time
from collections.abc import MutableMapping, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

from google.protobuf.message import Message

from thinwire_common import codec, envelope
from thinwire_common.errors import CancelledError, LimitError, PeerError, ThinwireError
from thinwire_common.meter import Tally
from thinwire_common.v1 import coordinator_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Close
from thinwire_coordinator.link import Link
from thinwire_coordinator.protocols.registry import begin
from thinwire_coordinator.rounds import Outcome, Round, Run
from thinwire_coordinator.states import Event, RunRecord
from thinwire_coordinator.transport import Server

log = logging.getLogger("thinwire.coordinator")

# Room kept under a byte budget for a request's own `reply_limit` field.
_LIMIT_FIELD_BYTES = 12


class Driver:
    def __init__(
        self,
        record: RunRecord,
        servers: Sequence[Server],
        patience: float,
        cache: MutableMapping[int, Message],
    ) -> None:
        self._record = record
        self._number = int(record.run_id, 16)
        self._links = [Link(server, self._number, patience, record.stop) for server in servers]
        self._run = Run(record.spec, [server.name for server in servers])
        self._cache = cache
        self._rounds: list[pb.RoundTraffic] = []
        self._pool = ThreadPoolExecutor(len(servers))

    def drive(self) -> None:
        started = time.perf_counter()
        try:
            outcome = self._converse()
            self._record.result = self._result(outcome, time.perf_counter() - started)
            self._record.advance(Event.FINISH, pb.Progress())
        except Exception as error:
            if not isinstance(error, ThinwireError):
                log.exception("run %s failed", self._record.run_id)
            self._record.stop.set()
            event = Event.CANCEL if isinstance(error, CancelledError) else Event.FAIL
            self._record.advance(event, pb.Progress(failure=envelope.to_failure(error)))
            for link in self._links:
                threading.Thread(target=self._release, args=[link.server], daemon=True).start()
        finally:
            self._pool.shutdown(wait=False)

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
                outcome: Outcome = end.value
                return outcome

    def _play(self, round_: Round) -> list[Message | None]:
        if self._record.stop.is_set():
            raise CancelledError("the run was cancelled")
        self._record.advance(Event.BEGIN_ROUND, pb.Progress(began=round_.name))
        started = time.perf_counter()
        keys = round_.cache_keys
        replies = [
            self._cache.get(keys[index]) if keys and step else None
            for index, step in enumerate(round_.steps)
        ]
        steps = {i: step for i, step in enumerate(round_.steps) if step and replies[i] is None}
        tallies = [Tally() for _ in self._links]
        for index, reply in self._fan_out(steps, round_.last, tallies).items():
            replies[index] = reply
            if keys:
                self._cache[keys[index]] = reply
        self._meter(round_, tallies, time.perf_counter() - started)
        return replies

    def _fan_out(
        self, steps: dict[int, Message], last: bool, tallies: list[Tally]
    ) -> dict[int, Message]:
        limit = self._reply_limit(steps, last)
        frames = {i: self._links[i].frame(step, last, limit) for i, step in steps.items()}
        calls = {i: self._pool.submit(self._links[i].call, frames[i], tallies[i]) for i in steps}
        done, _ = wait(calls.values(), return_when=FIRST_EXCEPTION)
        for call in calls.values():
            if call in done and (error := call.exception()):
                raise error
        for index, call in calls.items():
            self._run.spent += call.result()[1] + sum(frame.ByteSize() for frame in frames[index])
        return {index: call.result()[0] for index, call in calls.items()}

    def _reply_limit(self, steps: dict[int, Message], last: bool) -> int:
        """Each reply's equal part of what the budget leaves after the requests."""
        budget = self._record.spec.max_bytes
        if not budget or not steps:
            return 0
        spent = sum(server.up + server.down for round_ in self._rounds for server in round_.servers)
        for index, step in steps.items():
            frames = self._links[index].frame(step, last, 0)
            spent += sum(frame.ByteSize() for frame in frames) + _LIMIT_FIELD_BYTES
        if budget - spent < len(steps):
            raise LimitError("the byte budget (--max-bytes) is too small for this protocol")
        return (budget - spent) // len(steps)

    def _meter(self, round_: Round, tallies: list[Tally], seconds: float) -> None:
        traffic = pb.RoundTraffic(name=round_.name, is_setup=round_.setup, seconds=seconds)
        for link, tally in zip(self._links, tallies, strict=True):
            traffic.servers.add(name=link.server.name, up=tally.up, down=tally.down)
        self._rounds.append(traffic)
        log.info(
            "run %s round %d (%s): %d bytes up, %d down, %.3f s",
            self._record.run_id,
            len(self._rounds),
            round_.name,
            sum(tally.up for tally in tallies),
            sum(tally.down for tally in tallies),
            seconds,
        )
        self._record.advance(Event.END_ROUND, pb.Progress(ended=traffic))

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
            facts=json.dumps(outcome.facts, allow_nan=False),
        )

    def _release(self, server: Server) -> None:
        with contextlib.suppress(PeerError, ValueError):  # a closed channel raises ValueError
            server.transport.release(self._number)
