"""The arguments that tasks share, and how a command reaches a coordinator."""

import argparse
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

from thinwire.cli.flags.preparation import add_preparation_options
from thinwire.cli.flags.read_options import add_read_options
from thinwire.inputs.shards import MATCHES, PARTITIONS
from thinwire_common.errors import InputError
from thinwire_data.readers.options import parse_size

if TYPE_CHECKING:
    from thinwire.runs.cluster import Cluster

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"
Command: TypeAlias = Callable[[argparse.Namespace], int | None]


def add_command(
    commands: Commands, name: str, summary: str, run: Command
) -> argparse.ArgumentParser:
    parser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
    parser.set_defaults(run=run)
    return parser


def add_task_options(
    parser: argparse.ArgumentParser, partition: str | None = "rows", out: bool = True
) -> None:
    """The data, --seed, --out and --json. `partition` is the default; None offers no choice."""

    add = parser.add_argument_group("data").add_argument
    add("files", nargs="*", metavar="FILE", help="one for each site: a file, folder or quoted glob")
    add("--dataset", metavar="NAME", help="in place of files: a dataset of --coordinator")
    parser.set_defaults(partition=partition or "sum", match="same", out=None)
    if partition:
        add(
            "--partition",
            choices=PARTITIONS,
            default=partition,
            help=f"shards are stacked, side by side, or added up (default: {partition})",
        )
        add("--match", choices=MATCHES, default="same", help="if the sites' labels differ")
    add = parser.add_argument_group("run").add_argument
    add("--seed", type=whole_number(0, 63), default=0, metavar="N", help="default: 0")
    add("--masked", action="store_true", help="show the coordinator only sums over the sites")
    if out:
        add("--out", metavar="MODEL.npz", help="save the model")
    add("--json", action="store_true", help="print one JSON object in place of the tables")
    add("--quiet", action="store_true", help="show no progress")
    add_connection_options(parser)
    add_read_options(parser)
    if partition:
        add_preparation_options(parser)


def refuse_unused(args: argparse.Namespace, names: tuple[str, ...], needs: str) -> None:
    for name in names:
        if getattr(args, name) is not None and getattr(args, name) is not False:
            raise InputError(f"--{name.replace('_', '-')} needs {needs}")


def whole_number(least: int = 1, bits: int = 31) -> Callable[[str], int]:
    def parse(text: str) -> int:
        try:
            if least <= (value := int(text)) < 1 << bits:
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {least} to 2^{bits}")

    return parse


def byte_count(text: str) -> int:
    try:
        return parse_size(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from error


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
