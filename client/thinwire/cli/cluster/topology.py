"""Who dials whom: `serve --listen` or `--dial`, and `coordinator --server` or `--site`."""

import argparse
from typing import TYPE_CHECKING, Any

from thinwire_common.errors import InputError

if TYPE_CHECKING:
    from thinwire.cli.cluster.lifetime import Lifetime
    from thinwire_common.net.tls import Identity, Use
    from thinwire_coordinator.links.switchboard import Switchboard
    from thinwire_coordinator.links.transport import Server
    from thinwire_server.endpoint import Endpoint


class _InOrder(argparse._AppendAction):
    """The order of the sites is that of the shards, whichever flag names each."""

    def __call__(
        self, parser: Any, namespace: Any, values: Any, option_string: str | None = None
    ) -> None:
        super().__call__(parser, namespace, values, option_string)
        namespace.flagged = [*namespace.flagged, (self.dest, values)]


def add_dial_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("dialling out, in place of --listen").add_argument
    add("--dial", metavar="HOST:PORT", help="call the coordinator, and listen on no port")
    add("--name", help="as in the coordinator's --site (default: the certificate's)")


def add_site_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--server", action=_InOrder, metavar="HOST:PORT", help="once for each site that listens")
    add("--site", action=_InOrder, metavar="NAME", help="once for each site that dials in")
    parser.set_defaults(flagged=[])


def site_uses(args: argparse.Namespace) -> "set[Use]":
    """What the site's certificate must be good for."""
    from thinwire_common.net import tls

    if bool(args.listen) == bool(args.dial):
        raise InputError("serve takes one of --listen HOST:PORT and --dial HOST:PORT")
    if args.name is not None and not args.dial:
        raise InputError("--name is for --dial; a site that listens is known by its address")
    return {tls.DIALS if args.dial else tls.LISTENS}


def coordinator_uses(args: argparse.Namespace) -> "set[Use]":
    from thinwire_common.net import tls

    if not (args.server or args.site):
        raise InputError("a coordinator needs --server HOST:PORT or --site NAME, once a site")
    return {tls.LISTENS, tls.DIALS} if args.server else {tls.LISTENS}


def open_site(args: argparse.Namespace, life: "Lifetime") -> "Endpoint":
    from thinwire_server.dialler import Dialler
    from thinwire_server.service import Service

    if not args.dial:
        return Service(args.listen, args.insecure, life.identity, life.health.attach)
    dialler = Dialler(args.dial, args.name, args.insecure, life.identity)
    life.conditions.append(dialler.tend)
    return dialler


def servers_of(
    args: argparse.Namespace, identity: "Identity | None"
) -> "tuple[list[Server], Switchboard]":
    """Those that the flags name, and then those that only the environment does."""
    from thinwire_common.net import liveness
    from thinwire_coordinator.links.switchboard import Switchboard
    from thinwire_coordinator.links.transport import GrpcTransport, Server

    keepalive = liveness.keepalive_for(args.patience)
    switchboard = Switchboard(keepalive, identity)
    unflagged = [flag for flag in ("server", "site") if flag not in dict(args.flagged)]
    listed = [*args.flagged, *((f, text) for f in unflagged for text in getattr(args, f) or ())]
    servers = [
        switchboard.expect(text)
        if flag == "site"
        else Server(text, text, GrpcTransport(text, keepalive, identity))
        for flag, text in listed
    ]
    return servers, switchboard
