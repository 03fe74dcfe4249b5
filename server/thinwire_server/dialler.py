"""Keeps a call to the coordinator open, so that the site need listen on no port."""

import functools
import itertools
import queue
import random
import secrets
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import TypeAlias

import grpc

from thinwire_common import __version__, limits
from thinwire_common.errors import InputError, RefusedError
from thinwire_common.mentions import opt
from thinwire_common.net import addresses, causes, channels, events, liveness, tls
from thinwire_common.v1 import server_pb2 as pb
from thinwire_common.v1.dial_pb2 import FromSite, Greeting, ToSite
from thinwire_common.v1.dial_pb2_grpc import SwitchboardStub
from thinwire_common.wire import framing
from thinwire_server.endpoint import WORKERS, Endpoint
from thinwire_server.handler import Handler

_FIRST_REDIAL_SECONDS = 0.1
_Work: TypeAlias = Callable[[Handler], list[FromSite]]


class Dialler(Endpoint):
    """Dials before it has a handler, so that a refusal shows before a long load."""

    def __init__(
        self,
        address: str,
        name: str | None = None,
        insecure: bool = False,
        identity: tls.Identity | None = None,
        keepalive: float = liveness.KEEPALIVE_SECONDS,
    ) -> None:
        channels.check_security("dialling", address, insecure, identity)
        self.address = address
        self.name = _own_name(name, identity)
        self.is_connected = False
        self._identity, self._keepalive = identity, keepalive
        self._greeting = Greeting(name=self.name, version=__version__, process=secrets.randbits(64))
        self._pool = ThreadPoolExecutor(WORKERS)
        self._attendance: Attendance | None = None
        self._credentials: object = None  # those of the latest connection
        self._was_welcomed = False
        self._refusal: RefusedError | None = None
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._redial, daemon=True)
        self._thread.start()

    def tend(self) -> bool:
        """Whether it is connected. It raises if the site was refused and has never been let in.

        Such a site is set up wrongly. If it went on dialling, it would take the place of a
        namesake as soon as that one restarted.
        """
        if self._refusal:
            raise self._refusal
        is_renewed = self._identity and self._identity.current() is not self._credentials
        if is_renewed and self._attendance and not self.count_runs():
            self._attendance.hang_up()  # only a new connection shows the new certificate
        return self.is_connected

    def _end_calls(self, grace: float) -> None:
        self._stopping.set()
        if self._attendance:
            self._attendance.hang_up()
        self._thread.join(grace)
        self._pool.shutdown(wait=False)

    def _redial(self) -> None:
        pause, said = _FIRST_REDIAL_SECONDS, ""
        for attempt in itertools.count(1):
            try:
                cause = self._attend()
            except Exception as error:  # or the site would look alive, and never dial again
                events.log.exception("dial_crashed")
                cause = repr(error)
            if self._stopping.is_set():
                return
            if self.is_connected:
                self.is_connected, pause, said = False, _FIRST_REDIAL_SECONDS, ""
                events.emit("disconnected", address=self.address, cause=cause)
            elif cause != said:
                events.alert("dial_failed", address=self.address, cause=cause, attempt=attempt)
                said = cause
            # By chance, so that the sites of a restarted coordinator do not all dial at once.
            if self._refusal or self._stopping.wait(random.uniform(pause / 2, pause)):
                return
            pause = min(2 * pause, liveness.LONGEST_REDIAL_SECONDS)

    def _attend(self) -> str:
        """Answer on a new connection until it ends, and say why it did."""
        self._credentials = self._identity and self._identity.current()
        channel = channels.open_channel(
            self.address, self._keepalive, self._identity, peer="coordinator"
        )
        with channel:
            self._attendance = Attendance(channel, self._greeting, lambda: self.handler, self._pool)
            if self._stopping.is_set():
                return causes.STOPPING
            try:
                self._attendance.answer(self.address, self._note_welcome)
            except grpc.RpcError as error:
                if self._attendance.was_hung_up:
                    return "its certificate was renewed"
                if error.code() != grpc.StatusCode.PERMISSION_DENIED:
                    return causes.explain(error, self.address)
                cause = (
                    f"{self.name} cannot join the coordinator at {self.address}: {error.details()}"
                )
                self._refusal = None if self._was_welcomed else RefusedError(cause)
                return cause
            finally:
                self._attendance.hang_up()
        return "the coordinator hung up"

    def _note_welcome(self) -> None:
        self.is_connected = self._was_welcomed = True
        proxy = addresses.proxy_for(self.address)
        route = {"proxy": proxy.address} if proxy else {}
        events.emit("connected", address=self.address, site=self.name, **route)


def _own_name(name: str | None, identity: tls.Identity | None) -> str:
    if identity:
        certified = tls.holder_of(identity.certificate).name
        if name not in (None, certified):
            raise InputError(f"{opt.name} is {name!r}, but the certificate names {certified!r}")
        return certified
    if not name or not name.isprintable():
        raise InputError(
            f"{opt.dial} without {opt.tls} needs {opt.name('NAME')}, as in the coordinator's "
            f"{opt.site}"
        )
    limits.check("the length of a site's name", len(name), limits.NAME_LENGTH)
    return name


class Attendance:
    """One call to the coordinator, on which the site answers what its own service would."""

    def __init__(
        self,
        channel: grpc.Channel,
        greeting: Greeting,
        handler: Callable[[], Handler | None],
        pool: Executor,
    ) -> None:
        self.was_hung_up = False
        self._handler, self._pool = handler, pool
        self._beat: float | None = None  # until the coordinator has said
        self._outbox: queue.SimpleQueue[FromSite | None] = queue.SimpleQueue()
        self._outbox.put(FromSite(greeting=greeting))
        # The latest request's number, and its frames, which may still be arriving.
        self._query = 0
        self._frames: queue.SimpleQueue[pb.RequestFrame | None] = queue.SimpleQueue()
        self._call = SwitchboardStub(channel).Attend(self._outgoing())

    def answer(self, caller: str, on_welcome: Callable[[], None]) -> None:
        """Until the call ends."""
        for message in self._call:
            if message.HasField("welcome"):
                self._beat = liveness.bounded_beat(message.welcome.beat_seconds)
                self._outbox.put(FromSite())
                on_welcome()
            elif message.HasField("frame"):
                self._take_frame(message, caller)
            elif message.HasField("inventory"):
                self._begin(message.query, lambda own: [FromSite(inventory=own.inventory(caller))])
            elif message.HasField("ping"):
                self._begin(message.query, lambda _: [FromSite(ping=pb.PingReply())])
            elif message.HasField("release") and (handler := self._handler()):
                handler.release(message.release.run)
            elif message.query and not message.HasField("release"):
                refusal = "it does not know this query; upgrade thinwire there"
                self._outbox.put(FromSite(query=message.query, refusal=refusal))

    def hang_up(self) -> None:
        self.was_hung_up = True
        self._call.cancel()
        self._outbox.put(None)
        self._frames.put(None)

    def _outgoing(self) -> Iterator[FromSite]:
        while True:
            try:
                message = self._outbox.get(timeout=self._beat)
            except queue.Empty:
                message = FromSite()
            if message is None:
                return
            yield message

    def _take_frame(self, message: ToSite, caller: str) -> None:
        if message.query != self._query:
            self._frames.put(None)
            self._query, self._frames = message.query, queue.SimpleQueue()
            self._begin(message.query, functools.partial(_step, self._frames, caller))
        self._frames.put(message.frame)

    def _begin(self, query: int, work: _Work) -> None:
        self._pool.submit(self._perform, query, work)

    def _perform(self, query: int, work: _Work) -> None:
        try:
            handler = self._handler()
            answers = work(handler) if handler else [FromSite(unavailable=causes.STILL_LOADING)]
        except RefusedError as error:
            answers = [FromSite(refusal=str(error))]
        except Exception:  # the coordinator must not wait for ever
            events.log.exception("query_crashed")
            answers = [FromSite(refusal="it failed, and its own log says why")]
        for answer in answers:
            answer.query = query
            self._outbox.put(answer)


def _step(
    frames: "queue.SimpleQueue[pb.RequestFrame | None]", caller: str, handler: Handler
) -> list[FromSite]:
    reply = handler.step(framing.one_message(iter(frames.get, None)), caller)
    return [FromSite(frame=frame) for frame in reply]
