"""Tells a frozen peer from a slow one: any byte that arrives shows that the peer is alive.

gRPC pings only after an interval in which nothing has arrived, and its core answers pings however
busy Python is. But a ping or its answer would wait behind a long message. So while one is under
way its receiver sends beats, and then bytes arrive at both ends and neither has cause to ping.
"""

import contextlib
import math
import threading
import time
from collections.abc import Iterator
from typing import Any

import grpc

from thinwire_common.net.identity import Identity
from thinwire_common.v1.pulse_pb2 import Beat
from thinwire_common.v1.pulse_pb2_grpc import PulseServicer, PulseStub

KEEPALIVE_SECONDS = 10.0
# A frozen peer is noticed after one interval of silence, and another with no answer to a ping.
SILENT_INTERVALS = 2
LONGEST_REDIAL_SECONDS = 5.0
# So that a beat or two may be late.
_BEATS_AN_INTERVAL = 4
_BEAT_KEY = "thinwire-beat"
_SHORTEST_BEAT, _LONGEST_BEAT = 0.05, 60.0
# What may be on its way unread. It fills 200 Mbit/s at a round trip of 300 ms.
_WINDOW_BYTES = 8 << 20
# A ping gets past a message of this size in good time, so it need not wait for the beats to begin.
_SHORT_BYTES = 1024
_NEVER_MS = 2**31 - 2


def keepalive_for(patience: float) -> float:
    """Noticing that a peer is frozen takes at most half of the patience."""
    return min(KEEPALIVE_SECONDS, patience / (2 * SILENT_INTERVALS))


def beat_for(keepalive: float) -> float:
    return keepalive / _BEATS_AN_INTERVAL


def bounded_beat(seconds: float) -> float:
    """The beat to keep when a peer asks for this one."""
    return (
        _LONGEST_BEAT if math.isnan(seconds) else min(max(seconds, _SHORTEST_BEAT), _LONGEST_BEAT)
    )


def options(keepalive: float) -> list[tuple[str, int]]:
    """For either end of a connection."""
    interval = int(1000 * keepalive)
    return [
        ("grpc.keepalive_time_ms", interval),
        ("grpc.http2.ping_timeout_ms", interval),
        # gRPC gives this to the kernel, as the longest that a write may make no progress.
        ("grpc.keepalive_timeout_ms", SILENT_INTERVALS * interval),
        ("grpc.http2.max_pings_without_data", 0),
        # gRPC would size its window by pings that it sends just when a long message arrives.
        ("grpc.http2.bdp_probe", 0),
        ("grpc.http2.lookahead_bytes", _WINDOW_BYTES),
        ("grpc.http2.max_frame_size", 1 << 20),
        # These two would also await an answer that may be queued behind a long message.
        ("grpc.http2.ping_on_rst_stream_percent", 0),
        ("grpc.http2.settings_timeout", _NEVER_MS),
    ]


class Pulse:
    """Beats both ways on a channel while it is in use, and for a beat or two longer."""

    def __init__(self, channel: grpc.Channel, beat: float, identity: Identity | None) -> None:
        self._stub = PulseStub(channel)
        self._beat, self._identity = beat, identity
        self._latest: _Beating | None = None
        self._credentials: object = None
        self._lock = threading.Lock()

    @contextlib.contextmanager
    def kept(self, sending: int = 0) -> Iterator[None]:
        """For a call that sends so many bytes."""
        with self._lock:
            # After a renewal, calls go on another connection.
            credentials = self._identity and self._identity.current()
            beating = self._latest
            if not (beating and credentials is self._credentials and beating.join()):
                beating = self._latest = _Beating(self._stub, self._beat)
                self._credentials = credentials
        try:
            if sending > _SHORT_BYTES:
                beating.call.initial_metadata()  # or the call for beats might be queued behind it
            yield
        finally:
            beating.leave()


class _Beating:
    """One call for beats. It begins with one user."""

    def __init__(self, stub: PulseStub, beat: float) -> None:
        self._beat, self._users = beat, 1
        self._opened_at = self._left_at = time.monotonic()
        self._over, self._lock = threading.Event(), threading.Lock()
        self.call: Any = stub.Keep(self._beats(), metadata=((_BEAT_KEY, str(beat)),))
        if not self.call.add_callback(self._over.set):
            self._over.set()

    def join(self) -> bool:
        """False if it is time for another call."""
        with self._lock:
            if not self.call.is_active():
                # A peer of the first release has no pulse, and is not asked at every step.
                is_unknown = self.call.code() == grpc.StatusCode.UNIMPLEMENTED
                if not is_unknown or time.monotonic() - self._opened_at > _LONGEST_BEAT:
                    return False
            self._users += 1
            return True

    def leave(self) -> None:
        with self._lock:
            self._users -= 1
            self._left_at = time.monotonic()

    def _beats(self) -> Iterator[Beat]:
        while not self._over.wait(self._beat):
            with self._lock:
                if not self._users and time.monotonic() - self._left_at > self._beat:
                    self.call.cancel()
                    return
            yield Beat()


class PulseService(PulseServicer):
    """Neither end reads the other's beats: that they arrive is enough."""

    def Keep(self, request_iterator: Iterator[Beat], context: Any) -> Iterator[Beat]:
        beat = _LONGEST_BEAT
        with contextlib.suppress(KeyError, ValueError):
            beat = bounded_beat(float(dict(context.invocation_metadata())[_BEAT_KEY]))
        over = threading.Event()
        context.add_callback(over.set)
        context.send_initial_metadata(())
        while context.is_active() and not over.wait(beat):
            yield Beat()
