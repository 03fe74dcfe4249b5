"""Runs a task from the command line: finds the data, shows progress, saves and prints."""

import argparse
import contextlib
import copy
import dataclasses
import json
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from thinwire.cli import display, progress, shell
from thinwire.cli.flags.options import connect_from
from thinwire.cli.flags.preparation import take_steps
from thinwire.cli.flags.read_options import read_options
from thinwire.cli.outputs import check_output, note
from thinwire.runs import local
from thinwire_common.errors import InputError
from thinwire_data.readers.options import ReadOptions

if TYPE_CHECKING:
    from google.protobuf.message import Message

    from thinwire.runs.cluster import Dataset, Listener
    from thinwire.runs.result import Result


@contextlib.contextmanager
def open_data(
    args: argparse.Namespace, output_folders: Sequence[Path] | None = None
) -> Iterator["Dataset"]:

    args = copy.copy(args)
    choices, options = take_steps(args), read_options(args)
    choices.check_under(args.partition)
    if args.files and args.dataset is not None:
        raise InputError("give files or --dataset, not both")
    if not args.files and (args.dataset is None or not args.coordinator):
        raise InputError("give one file for each site, or --coordinator and --dataset")
    if args.out:
        check_output(args.out, args.files)
    for text in shell.notes_on_patterns(args.files, args.partition):
        note(text)
    with contextlib.ExitStack() as stack:
        if args.files:
            with progress.loading(args.quiet) as loading:
                files = local.from_files(args.files, options, loading, output_folders)
                cluster = stack.enter_context(files)
        elif options != ReadOptions():
            raise InputError(
                "options for reading belong on `thinwire serve`, which holds the files"
            )
        else:
            cluster = stack.enter_context(connect_from(args))
        name = local.DATASET if args.files else args.dataset
        dataset = cluster.dataset(name, args.partition, match=args.match)
        yield dataclasses.replace(dataset, choices=choices, masked=getattr(args, "masked", False))


def run_on(dataset: "Dataset", args: argparse.Namespace, task: "Message") -> "Result":

    with progress.rounds(args.quiet) as listener:
        return run_noting(dataset, task, args.seed, getattr(args, "max_bytes", None), listener)


def run_noting(
    dataset: "Dataset",
    task: "Message",
    seed: int,
    max_bytes: int | None = None,
    listener: "Listener | None" = None,
) -> "Result":
    """A command that makes several runs prints each note once."""
    from thinwire.runs.running import execute

    result = execute(dataset, task, seed, max_bytes, listener, note)
    dataset.cluster._told.update(result.run.notes)
    return result


def run_task(
    args: argparse.Namespace, task: "Message", show: Callable[["Result"], None]
) -> "Result":
    with open_data(args) as dataset:
        result = run_on(dataset, args, task)
    deliver(args, result, show)
    return result


def deliver(args: argparse.Namespace, result: "Result", show: Callable[["Result"], None]) -> None:
    """Save to --out, then print the JSON, or what `show` makes and the table of bytes."""
    from thinwire.models.model_file import write_model
    from thinwire.models.preparation import sentences

    if args.out:
        write_model(args.out, result)
    if args.json:
        print(json.dumps(result.run.to_json()))
        return
    for line in sentences(result.run):
        display.say(line)
    show(result)
    if result.run.servers:  # a stream has none
        display.traffic(result.run)
    if args.out:
        display.say(f"Saved the model to {args.out}.")
