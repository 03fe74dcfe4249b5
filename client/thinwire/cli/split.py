"""`thinwire split`."""

import argparse
import sys
from pathlib import Path

from thinwire.cli import shell
from thinwire.cli.flags.options import Commands, add_command, whole_number
from thinwire.cli.flags.read_options import add_read_options, read_options
from thinwire.inputs.shards import PARTITIONS
from thinwire.text import printable


def register(commands: Commands) -> None:
    parser = add_command(commands, "split", "cut one file into shards, to try things out", run)
    add = parser.add_argument
    add("file", metavar="FILE")
    add("-s", "--servers", type=whole_number(1, 12), default=4, metavar="S", help="default: 4")
    add("--partition", choices=PARTITIONS, default="rows", help="default: rows")
    add("--seed", type=whole_number(0, 63), default=0, metavar="N", help="for --partition sum")
    add("--out", type=Path, required=True, metavar="DIR", help="the folder for site1, site2, ...")
    add_read_options(parser)


def run(args: argparse.Namespace) -> None:

    from thinwire.inputs.splitting import split_table, write_shards
    from thinwire_data.readers.load import read_table

    table = read_table(args.file, read_options(args), unprepared=True)
    if table.grid:
        table.notes.append("the shards are plain tables, without the grid and its mask")
    shards = split_table(table, args.partition, args.servers, args.seed)
    paths, flags = write_shards(shards, args.out)
    print(*paths, sep="\n")
    command = [
        "thinwire",
        "pca",
        *map(str, paths),
        "--partition",
        args.partition,
        *flags,
        "-k",
        "2",
    ]
    for line in (*(f"note: {note}" for note in table.notes), f"Next: {shell.join(command)}"):
        print(printable(line), file=sys.stderr)
