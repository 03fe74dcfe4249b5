"""A TLS channel that takes up renewals, and refuses a peer that the identity objects to.

A gRPC channel keeps the credentials that it was made with, so a renewal opens another, and the
old one closes once its calls have ended. The peer is checked as a call's credentials are: when
the call has its connection, and before anything is sent on it.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from operator import methodcaller
from typing import Any, Self

import grpc

from thinwire_common.net import dialled_peer
from thinwire_common.net.identity import Identity, Role, holder_of

Options = Sequence[tuple[str, Any]]
_Method = Callable[[grpc.Channel], Any]

# Finds our own words in gRPC's message about a call's credentials.
_MARK = "thinwire refuses the peer: "
_UNSEEN = b""


class _EndedError(grpc.RpcError):
    """A call that this end has ended."""

    def __init__(self, code: grpc.StatusCode, details: str) -> None:
        super().__init__(details)
        self._code = code

    def code(self) -> grpc.StatusCode:
        return self._code

    def details(self) -> str:
        return str(self)


class _Generation:
    """One gRPC channel, with the credentials of its time and the peers that it has met."""

    def __init__(
        self, address: str, options: Options, identity: Identity, peer: Role | None
    ) -> None:
        self._identity, self._role = identity, peer
        self._own = own = identity.current()
        self._met: set[bytes] = set()
        self.calls: set[object] = set()
        credentials = grpc.composite_channel_credentials(
            grpc.ssl_channel_credentials(own.authority, own.key, own.certificate),
            grpc.metadata_call_credentials(self._check_peer, "peer"),  # type: ignore[arg-type]
        )
        recorded = [
            ("grpc.enable_channelz", 1),
            ("grpc.max_channel_trace_event_memory_per_node", 0),  # read at each call; keep it short
        ]
        self.channel, self._numbers = dialled_peer.open_recorded(
            address, lambda: grpc.secure_channel(address, credentials, [*options, *recorded])
        )

    def is_renewed(self) -> bool:
        return self._identity.current() is not self._own

    def has_lapsed(self) -> bool:
        """The peer may have a better certificate by now, which only a new handshake shows."""
        return self._objection(self._met.copy()) is not None

    def explained(self, error: grpc.RpcError) -> grpc.RpcError:
        _, mark, objection = (error.details() or "").partition(_MARK)
        if mark:
            return _EndedError(grpc.StatusCode.PERMISSION_DENIED, objection)
        if error.code() == grpc.StatusCode.PERMISSION_DENIED and self.is_renewed():
            return _EndedError(grpc.StatusCode.UNAVAILABLE, "the call began before a renewal")
        return error

    def _check_peer(
        self, _: object, proceed: Callable[[tuple[()], Exception | None], None]
    ) -> None:
        shown = dialled_peer.certificates(self._numbers) or {_UNSEEN}
        self._met.update(shown)
        objection = self._objection(shown)
        if objection and shown != {_UNSEEN}:  # else the connection broke: no verdict on the peer
            objection = _MARK + objection
        proceed((), PermissionError(objection) if objection else None)

    def _objection(self, certificates: Iterable[bytes]) -> str | None:
        for certificate in certificates:
            if certificate == _UNSEEN:
                if self._identity.revoked():
                    return "its certificate could not be checked for revocation"
                continue
            # A proxy that ends TLS has no role, and is vouched for by its host name alone.
            role = self._role if holder_of(certificate).role else None
            if objection := self._identity.objection(certificate, role):
                return objection
        return None


class SecureChannel(grpc.Channel):
    def __init__(
        self, address: str, options: Options, identity: Identity, peer: Role | None = None
    ) -> None:
        self._open = functools.partial(_Generation, address, options, identity, peer)
        self._generations = [self._open()]  # the last takes new calls
        self._lock = threading.Lock()
        self._is_closed = False

    def unary_unary(self, *method: Any, **coding: Any) -> Any:
        return functools.partial(self._one_reply, methodcaller("unary_unary", *method, **coding))

    def stream_unary(self, *method: Any, **coding: Any) -> Any:
        return functools.partial(self._one_reply, methodcaller("stream_unary", *method, **coding))

    def unary_stream(self, *method: Any, **coding: Any) -> Any:
        return functools.partial(
            _Replies, self, methodcaller("unary_stream", *method, **coding), False
        )

    def stream_stream(self, *method: Any, **coding: Any) -> Any:
        return functools.partial(
            _Replies, self, methodcaller("stream_stream", *method, **coding), True
        )

    def subscribe(self, callback: Any, try_to_connect: bool = False) -> None:
        self._generations[-1].channel.subscribe(callback, try_to_connect)

    def unsubscribe(self, callback: Any) -> None:
        for generation in self._generations:
            generation.channel.unsubscribe(callback)

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
        for generation in self._generations:
            generation.channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def begin_call(self) -> tuple[_Generation, Callable[[], None]]:
        """Where a new call goes, and what to call when it has ended."""
        with self._lock:
            latest = self._generations[-1]
            if not self._is_closed and (latest.is_renewed() or latest.has_lapsed()):
                self._generations = [*self._generations, latest := self._open()]
            latest.calls.add(call := object())
            idle = [each for each in self._generations if not each.calls]
            self._generations = [each for each in self._generations if each not in idle]
        for generation in idle:
            generation.channel.close()
        return latest, functools.partial(latest.calls.discard, call)

    def _one_reply(self, method: _Method, request: Any, **options: Any) -> Any:
        generation, end = self.begin_call()
        try:
            return method(generation.channel)(request, **options)
        except grpc.RpcError as error:
            raise generation.explained(error) from None
        finally:
            end()


class _Replies:
    """A streaming call. The peer is judged again at each message, either way."""

    def __init__(
        self, owner: SecureChannel, method: _Method, sends_many: bool, request: Any, **options: Any
    ) -> None:
        self._generation, end = owner.begin_call()
        self._call: Any = None
        self._is_cut = False
        sent = self._while_accepted(request) if sends_many else request
        with contextlib.ExitStack() as unless_running:
            unless_running.callback(end)
            self._call = method(self._generation.channel)(sent, **options)
            if self._call.add_callback(end):
                unless_running.pop_all()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._call, name)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Any:
        try:
            reply = next(self._call)
            if not self._cut_if_lapsed():
                return reply
        except StopIteration:
            if not self._is_cut:
                raise
        except grpc.RpcError as error:
            if not self._is_cut:
                raise self._generation.explained(error) from None
        raise _EndedError(grpc.StatusCode.UNAVAILABLE, "its certificate is no longer accepted")

    def _while_accepted(self, requests: Iterable[Any]) -> Iterator[Any]:
        for number, request in enumerate(requests):
            if number and self._cut_if_lapsed():  # the first waits for the call's own check
                return
            yield request

    def _cut_if_lapsed(self) -> bool:
        if self._generation.has_lapsed():
            self._is_cut = True
            if self._call is not None:
                self._call.cancel()
        return self._is_cut
