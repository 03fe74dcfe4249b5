"""How a command reaches a coordinator."""

import argparse
import os
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from thinwire.runs.cluster import Cluster


def add_connection_options(parser: argparse.ArgumentParser, required: bool = False) -> None:
    """`required` is for the commands that only ask about a cluster, and start no run."""
    add = parser.add_argument_group("cluster").add_argument
    address = os.environ.get("THINWIRE_COORDINATOR") or None
    add(
        "--coordinator",
        metavar="HOST:PORT",
        default=address,
        required=required and not address,
        help="the cluster's coordinator (default: $THINWIRE_COORDINATOR)",
    )
    add_tls_option(parser)
    if not required:
        add("--request-id", metavar="TEXT", help="a repeat with this id finds the first run")


def add_tls_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--tls",
        metavar="DIR",
        default=os.environ.get("THINWIRE_TLS") or None,
        help="your folder from `thinwire certs` (default: $THINWIRE_TLS)",
    )


def connect_from(args: argparse.Namespace) -> "Cluster":
    from thinwire.runs.cluster import connect

    return connect(args.coordinator, tls=args.tls, request_id=getattr(args, "request_id", None))
