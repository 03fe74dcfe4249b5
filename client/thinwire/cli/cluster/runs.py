"""`thinwire runs`, `show`, `cancel` and `backup`."""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from thinwire.cli import display, progress
from thinwire.cli.flags.connection import add_connection_options, connect_from
from thinwire.cli.flags.options import Commands, add_command, whole_number
from thinwire.cli.outputs import note
from thinwire.cli.tasks import low_rank
from thinwire.text import size
from thinwire_common.files import check_writable
from thinwire_data.labels.names import counted

if TYPE_CHECKING:
    from thinwire.runs.history import RunInfo


def register(commands: Commands) -> None:
    listing = add_command(commands, "runs", "list a coordinator's runs, newest first", runs)
    listing.add_argument(
        "--limit", type=whole_number(), default=20, metavar="N", help="default: 20"
    )
    showing = add_command(commands, "show", "describe a run, or fetch its model", show)
    showing.add_argument("--wait", action="store_true", help="wait for the end; fail if it fails")
    showing.add_argument("--out", metavar="MODEL.npz", help="wait, and save the model")
    cancelling = add_command(commands, "cancel", "stop a run and the servers' work on it", cancel)
    for parser in (showing, cancelling):
        parser.add_argument("run_id", metavar="RUN")
    for parser in (listing, showing, cancelling):
        parser.add_argument("--json", action="store_true", help="print one JSON object")
        add_connection_options(parser, required=True)
    copying = add_command(commands, "backup", "copy a coordinator's runs, even as it works", backup)
    copying.add_argument("state", type=Path, metavar="STATE", help="the coordinator's --state")
    copying.add_argument("copy", type=Path, metavar="COPY", help="a new folder, fit for --state")


def runs(args: argparse.Namespace) -> None:
    with connect_from(args) as cluster:
        infos = cluster.runs(args.limit)
    if args.json:
        print(json.dumps({"runs": [info.to_json() for info in infos]}))
    elif infos:
        _table(infos)
    else:
        display.say("There are no runs.")


def show(args: argparse.Namespace) -> None:
    from thinwire.models.model_file import write_model
    from thinwire.runs.cluster import await_result

    if args.out:
        check_writable(args.out)
    with connect_from(args) as cluster:
        if args.wait or args.out:
            with progress.rounds(quiet=args.json or not args.wait) as listener:
                result = await_result(cluster, args.run_id, listener)
            if args.out:
                write_model(args.out, result)
        info = cluster.show(args.run_id)
        has_components = not args.json and info.report and info.task in ("pca", "svd")
        finished = await_result(cluster, args.run_id, None) if has_components else None
    if args.json:
        print(json.dumps(info.to_json()))
        return
    _table([info])
    if finished and finished.task in ("pca", "svd"):
        low_rank.show(finished)
    if info.error:
        display.say(info.error)
    if info.report:
        for text in info.report.notes:
            note(text)
        display.traffic(info.report)
    if args.out:
        display.say(f"Saved the model to {args.out}.")


def cancel(args: argparse.Namespace) -> None:
    with connect_from(args) as cluster:
        info = cluster.cancel(args.run_id)
    if args.json:
        print(json.dumps(info.to_json()))
    elif info.state == "cancelled":
        display.say(f"Run {info.run_id} is cancelled.")
    else:
        display.say(f"Run {info.run_id} had already ended, as {info.state}.")


def backup(args: argparse.Namespace) -> None:
    from thinwire_coordinator.runs.backup import back_up

    display.say(f"Copied {counted(back_up(args.state, args.copy), 'run')} to {args.copy}.")


def _table(infos: Sequence["RunInfo"]) -> None:
    rows = [
        (
            info.run_id,
            f"{info.submitted:%Y-%m-%d %H:%M}",
            info.task,
            info.dataset,
            info.submitter or "",
            info.state + (f" (round: {info.round})" if info.round else ""),
            size(info.bytes),
        )
        for info in infos
    ]
    headers = ("run", "submitted (UTC)", "task", "dataset", "by", "state", "bytes")
    display.table(headers, rows, left=range(6))
