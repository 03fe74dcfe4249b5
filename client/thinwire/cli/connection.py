"""How a command reaches a coordinator."""

import argparse
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from thinwire.cluster import Cluster


def add_connection_options(parser: argparse.ArgumentParser, required: bool = False) -> None:
    add = parser.add_argument_group("cluster").add_argument
    add("--coordinator", metavar="HOST:PORT", required=required, help="the cluster's coordinator")


def connect_from(args: argparse.Namespace) -> "Cluster":
    from thinwire.cluster import connect

    return connect(args.coordinator)
