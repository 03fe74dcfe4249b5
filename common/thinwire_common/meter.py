"""Counts serialised message bytes. HTTP/2, TLS and TCP add their own, which are not counted."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import grpc
from google.protobuf.message import Message


@dataclass
class Tally:
    """One server's bytes in one round."""

    up: int = 0
    down: int = 0

    @property
    def total(self) -> int:
        return self.up + self.down


class MeterInterceptor(grpc.StreamStreamClientInterceptor, grpc.UnaryStreamClientInterceptor):
    """Adds each frame to a tally as gRPC takes or delivers it, also in a call that then fails."""

    def __init__(self) -> None:
        self._thread = threading.local()

    def charge(self, tally: Tally) -> None:
        """Names the tally for the calls that this thread starts from now on."""
        self._thread.tally = tally

    def intercept_stream_stream(
        self,
        continuation: Callable[..., Any],
        client_call_details: grpc.ClientCallDetails,
        request_iterator: Iterator[Any],
    ) -> Any:
        tally = self._thread.tally
        call = continuation(client_call_details, _counted_down(request_iterator, tally))
        return _CountedCall(call, tally)

    def intercept_unary_stream(
        self,
        continuation: Callable[..., Any],
        client_call_details: grpc.ClientCallDetails,
        request: Any,
    ) -> Any:
        tally = self._thread.tally
        tally.down += request.ByteSize()
        return _CountedCall(continuation(client_call_details, request), tally)


def _counted_down(frames: Iterator[Message], tally: Tally) -> Iterator[Message]:
    for frame in frames:
        tally.down += frame.ByteSize()
        yield frame


class _CountedCall:
    def __init__(self, call: Any, tally: Tally) -> None:
        self._call = call
        self._tally = tally

    def __iter__(self) -> "_CountedCall":
        return self

    def __next__(self) -> Message:
        frame: Message = next(self._call)
        self._tally.up += frame.ByteSize()
        return frame

    def __getattr__(self, name: str) -> Any:
        return getattr(self._call, name)
