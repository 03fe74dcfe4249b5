"""Counts serialised message bytes. HTTP/2, TLS and TCP add their own, which are not counted."""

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


class MeterInterceptor(grpc.StreamStreamClientInterceptor):
    """Adds each frame to `tally` as gRPC takes or delivers it, also in a call that then fails.

    It serves one call, whose owner sets the tally for each exchange.
    """

    def __init__(self) -> None:
        self.tally = Tally()

    def intercept_stream_stream(
        self,
        continuation: Callable[..., Any],
        client_call_details: grpc.ClientCallDetails,
        request_iterator: Iterator[Any],
    ) -> Any:
        call = continuation(client_call_details, self._counted_down(request_iterator))
        return _CountedCall(call, self)

    def _counted_down(self, frames: Iterator[Message]) -> Iterator[Message]:
        for frame in frames:
            self.tally.down += frame.ByteSize()
            yield frame


class _CountedCall:
    def __init__(self, call: Any, meter: MeterInterceptor) -> None:
        self._call = call
        self._meter = meter

    def __iter__(self) -> "_CountedCall":
        return self

    def __next__(self) -> Message:
        frame: Message = next(self._call)
        self._meter.tally.up += frame.ByteSize()
        return frame

    def __getattr__(self, name: str) -> Any:
        return getattr(self._call, name)
