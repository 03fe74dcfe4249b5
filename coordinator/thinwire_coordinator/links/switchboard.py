"""Takes the calls of sites that dial in, and knows each by its name."""

import functools
import threading
from collections.abc import Callable, Iterator

import grpc

from thinwire_common import limits
from thinwire_common.errors import InputError, RefusedError
from thinwire_common.mentions import opt
from thinwire_common.net import causes, events, liveness, tls
from thinwire_common.v1.dial_pb2 import FromSite, Greeting, ToSite
from thinwire_common.v1.dial_pb2_grpc import SwitchboardServicer
from thinwire_coordinator.links.dialling import DiallingTransport
from thinwire_coordinator.links.site_call import SiteCall
from thinwire_coordinator.links.transport import Server, UnreachableError


class Switchboard(SwitchboardServicer):
    def __init__(
        self, keepalive: float = liveness.KEEPALIVE_SECONDS, identity: tls.Identity | None = None
    ) -> None:
        self.keepalive = keepalive
        self.sites: dict[str, DiallingTransport] = {}
        self._identity = identity

    def expect(self, name: str) -> Server:
        if not name or not name.isprintable():
            raise InputError(f"{name!r} is not a name for a site")
        limits.check("the length of a site's name", len(name), limits.NAME_LENGTH)
        if name in self.sites:
            raise InputError(f"the site {name} is listed twice")
        self.sites[name] = DiallingTransport(name, self.keepalive)
        return Server(name, "", self.sites[name])

    def Attend(
        self, request_iterator: Iterator[FromSite], context: grpc.ServicerContext
    ) -> Iterator[ToSite]:
        greeting = next(request_iterator, FromSite()).greeting
        facts = {"site": greeting.name[: limits.NAME_LENGTH], "address": context.peer()}
        try:
            call = self._admit(greeting, context)
        except RefusedError as error:
            events.alert("site_refused", **facts, cause=str(error))
            context.abort(grpc.StatusCode.PERMISSION_DENIED, str(error))
        except UnreachableError:
            context.abort(grpc.StatusCode.UNAVAILABLE, causes.STOPPING)
        events.emit("site_connected", **facts, version=greeting.version)
        threading.Thread(target=_take, args=[call, request_iterator, facts], daemon=True).start()
        if not context.add_callback(call.end):
            call.end()
        yield from call.outgoing()

    def _admit(self, greeting: Greeting, context: grpc.ServicerContext) -> SiteCall:
        greeting.version = greeting.version[: limits.NAME_LENGTH]
        name = greeting.name[: limits.NAME_LENGTH + 1]
        objection = self._vetted(name, context)
        if name not in self.sites:
            raise RefusedError(
                f"it expects no site named {name!r}; that takes {opt.site(repr(name))}"
            )
        call = SiteCall(greeting, self.keepalive, objection)
        self.sites[name].admit(call)
        return call

    def _vetted(self, name: str, context: grpc.ServicerContext) -> Callable[[], str | None]:
        """A call may outlive its certificate, so this gives the check to repeat."""
        if self._identity is None:
            return lambda: None
        certificate = tls.caller_certificate(context)
        objection = functools.partial(self._identity.objection, certificate, "server")
        holder = tls.holder_of(certificate)
        if problem := objection():
            if holder.role == "server" and holder.name in self.sites:
                self.sites[holder.name].turn_away(problem)
            raise RefusedError(problem)
        if holder.name != name:
            raise RefusedError(f"it calls itself {name!r}, but is certified as {holder.name!r}")
        return objection


def _take(call: SiteCall, incoming: Iterator[FromSite], facts: dict[str, str]) -> None:
    call.take(incoming)
    events.emit("site_disconnected", **facts, cause=str(call.fault))
