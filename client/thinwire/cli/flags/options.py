"""The arguments that every task shares."""

import argparse
from collections.abc import Callable
from typing import TypeAlias

from thinwire.cli.flags.connection import add_connection_options
from thinwire.cli.flags.preparation import add_preparation_options
from thinwire.cli.flags.read_options import add_read_options
from thinwire.inputs.shards import MATCHES, PARTITIONS
from thinwire_common.errors import InputError
from thinwire_data.readers.options import parse_size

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
