"""`thinwire css`, `cx`, `nmf` and `kmeans`."""

import argparse
import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from thinwire.cli import display
from thinwire.cli.flags.options import (
    Commands,
    add_command,
    add_task_options,
    refuse_unused,
    whole_number,
)
from thinwire.cli.flags.preparation import take_steps
from thinwire.cli.flags.read_options import read_options
from thinwire.cli.outputs import check_distinct, check_output, note, site_folders
from thinwire.cli.tasks.launch import deliver, open_data, run_on, run_task
from thinwire_common.errors import InputError

if TYPE_CHECKING:
    from google.protobuf.message import Message

    from thinwire.runs.result import Result, RunReport
    from thinwire_common.v1.selection_pb2 import CssTask

# An NMF error this many times the SVD's, and more than rounding, is worth a remark.
_NOT_SEPARABLE = 2.0
_ROUNDING = 1e-9
_NAMED_COLUMNS = 5


def register(commands: Commands) -> None:
    parser = add_command(commands, "css", "columns or rows that explain the rest, robustly", css)
    add = parser.add_argument_group("selection").add_argument
    add("-k", type=whole_number(), required=True, help="how many; --partition says of which")
    add("--p", type=float, default=1.0, help="the norm, from 1 (most robust; default) to 2")
    add("--method", choices=("greedy", "regular"), default="greedy", help="default: greedy")
    add(
        "--coreset-size",
        "--sketch-size",
        type=whole_number(),
        metavar="M",
        help="from each site (2K + 32)",
    )
    add("--evaluate", action="store_true", help="measure the error, in one more round")
    add("--stream", action="store_true", help="one pass over the rows, here; FILE - implies it")
    add_task_options(parser)

    parser = add_command(commands, "cx", "columns drawn by leverage, and the fit to them", cx)
    add = parser.add_argument_group("selection").add_argument
    add("-k", type=whole_number(), required=True, help="the rank of the leverage scores")
    add(
        "-c",
        "--count",
        "--n-columns",
        type=whole_number(),
        metavar="C",
        help="columns to draw (default: 4K)",
    )
    add_task_options(parser)

    parser = add_command(commands, "nmf", "non-negative factors: real columns, or any", nmf)
    parser.add_argument("-k", type=whole_number(), required=True, help="how many")
    add = parser.add_argument_group("general NMF").add_argument
    add("--general", action="store_true", help="the factors need not be columns; W stays at sites")
    add("--tol", type=float, metavar="T", help="stop at a gain below T of the residual (1e-4)")
    add("--iterations", type=whole_number(), metavar="N", help="at most (default: 200)")
    add("--per-site", type=Path, metavar="DIR", help="each file's weights go to DIR/siteN")
    add_task_options(parser)

    parser = add_command(commands, "kmeans", "clusters of rows; assignments stay at sites", kmeans)
    add = parser.add_argument_group("clusters").add_argument
    add("-k", type=whole_number(), required=True, help="how many")
    add("--scale", action="store_true", help="divide each column by its standard deviation")
    add("--per-site", type=Path, metavar="DIR", help="each file's assignments go to DIR/siteN")
    add_task_options(parser)


def css(args: argparse.Namespace) -> None:
    from thinwire_common.v1.selection_pb2 import CssTask

    if not 1 <= args.p <= 2:
        raise InputError(f"--p must be from 1 to 2; it is {args.p:g}")
    task = CssTask(k=args.k, p=args.p, method=args.method, evaluate=args.evaluate)
    task.coreset_size = args.coreset_size or 0
    if args.stream or "-" in args.files:
        _stream(args, task)
    else:
        run_task(args, task, _show_css)


def cx(args: argparse.Namespace) -> None:
    from thinwire_common.v1.selection_pb2 import CxTask

    run_task(args, CxTask(k=args.k, count=args.count), _show_cx)


def nmf(args: argparse.Namespace) -> None:
    from thinwire_common.v1.selection_pb2 import GeneralNmfTask, NmfTask

    if not args.general:
        refuse_unused(args, ("tol", "iterations", "per_site"), "--general")
        run_task(args, NmfTask(k=args.k), _show_nmf)
        return
    if args.tol is not None and not 0 < args.tol < 1:
        raise InputError(f"--tol must be above 0 and below 1; it is {args.tol:g}")
    task = GeneralNmfTask(k=args.k, iterations=args.iterations, tolerance=args.tol)
    _run_with_site_files(args, task, "weights", _show_general_nmf)


def kmeans(args: argparse.Namespace) -> None:
    from thinwire_common.v1.selection_pb2 import KMeansTask

    _run_with_site_files(args, KMeansTask(k=args.k, scale=args.scale), "assignments", _show_kmeans)


def _run_with_site_files(
    args: argparse.Namespace, task: "Message", key: str, show: Callable[["Result"], None]
) -> None:
    """The report's `key` has the file that each site wrote."""
    from thinwire.runs.result import RunReport
    from thinwire.selection.remarks import empty_clusters

    folders = site_folders(args)
    with open_data(args, folders or None) as dataset:
        result = run_on(dataset, args, task)
    if result.task == "kmeans" and (warning := empty_clusters(result.run)):
        note(warning)
    files = getattr(result.run, key)
    if folders:  # a site names its file, and only this machine knows the folder
        files = [name and str(folder / name) for folder, name in zip(folders, files, strict=True)]
        result = dataclasses.replace(result, run=RunReport(result.run.to_json() | {key: files}))

    def show_with_files(result: "Result") -> None:
        show(result)
        for server, name in zip(result.run.rounds[0].servers, files, strict=True):
            if name:
                place = name if folders else f"{name} in its output folder"
                display.say(f"{key.title()} of {server.name}: {place}")
        if not any(files):
            display.say(f"No {key} were written; see --per-site, or serve --output.")

    deliver(args, result, show_with_files)


def _stream(args: argparse.Namespace, task: "CssTask") -> None:
    from thinwire.selection.streaming import select_rows

    _check_stream(args)
    if args.out:
        check_output(args.out, args.files)
    deliver(args, select_rows(args.files, read_options(args), task, args.seed, note), _show_css)


def _check_stream(args: argparse.Namespace) -> None:
    if not args.files or args.dataset is not None:
        raise InputError("a stream is read here, from files or from - for standard input")
    if args.partition != "rows":
        raise InputError(
            "a stream arrives a row at a time, so it selects rows; to select columns, write each "
            "column as a line and leave out --partition"
        )
    for step in take_steps(args):
        raise InputError(f"a stream is not prepared, so {step.as_typed} does not apply")
    if args.match != "same":
        raise InputError("the files of a stream need the same columns, so --match does not apply")
    check_distinct(args.files)
    once = any(f == "-" or Path(f).is_fifo() or Path(f).is_char_device() for f in args.files)
    if args.evaluate and once:
        raise InputError("--evaluate reads the data a second time, so it needs files, not a pipe")


def _show_css(result: "Result") -> None:
    run = result.run
    _introduce(run, f"{run.method.title()} l_{run.p:g} selection of {run.partition}")
    sites = getattr(run, "sites", None)
    _show_chosen(run, run.partition, {"site": sites} if sites else {})
    if run.error is None:
        display.say("--evaluate measures the error.")
    else:
        display.say(f"Error: {run.error:.6g}, or {run.relative_error:.2%} of the matrix's norm.")


def _show_cx(result: "Result") -> None:
    run = result.run
    _introduce(run, "CX")
    _show_chosen(run, "columns", {"leverage": [f"{score:.4g}" for score in run.leverage]})
    _show_errors(run)


def _show_nmf(result: "Result") -> None:
    run = result.run
    _introduce(run, "Separable NMF")
    _show_chosen(run, "columns", {})
    _show_errors(run)
    if run.error > _NOT_SEPARABLE * run.svd_error and run.relative_error > _ROUNDING:
        display.say(
            f"The SVD does far better: the data is not separable with k = {run.k}. Try --general."
        )


def _show_general_nmf(result: "Result") -> None:
    run, names = result.run, result.labels.get("columns")
    _introduce(run, "NMF")
    rows = []
    for number, component in enumerate(result.arrays["H"], 1):
        heaviest = [j for j in (-component).argsort()[:_NAMED_COLUMNS] if component[j] > 0]
        rows.append((number, ", ".join(names[j] if names else str(j) for j in heaviest)))
    display.table(("component", "heaviest columns" + " (from 0)" * (not names)), rows, left=(1,))
    display.say(f"{_error(run)} It took {run.iterations} iterations.")


def _show_kmeans(result: "Result") -> None:
    run = result.run
    _introduce(run, "k-means")
    rows = [(n, f"{size:,}", f"{size / run.shape[0]:.1%}") for n, size in enumerate(run.sizes)]
    display.table(("cluster", "rows", "share"), rows, left=())
    display.say(f"Sum of squared distances: {run.cost:.6g}.")
    if not run.converged:
        display.say("The centres were still moving at the last iteration.")


def _introduce(run: "RunReport", what: str) -> None:
    display.say(f"{what} of {display.matrix_of(run)}.")


def _show_chosen(run: "RunReport", axis: str, more: dict[str, list[str]]) -> None:
    fields = {f"{axis[:-1]} (from 0)": getattr(run, axis)}
    fields |= ({"label": run.labels} if run.labels else {}) | more
    display.columns(fields, left=(1, 2))


def _show_errors(run: "RunReport") -> None:
    is_estimate = "svd_error" in getattr(run, "estimates", ())
    bound = ("at most " if run.task == "nmf" else "about ") * is_estimate
    display.say(f"{_error(run)} A rank-{run.k} SVD leaves {bound}{run.svd_error:.6g}.")
    if revealed := getattr(run, "revealed_rows", 0):
        display.say(f"Sites with too few rows to summarise sent them: {revealed:,} in all.")


def _error(run: "RunReport") -> str:
    return f"Error: {run.error:.6g}, or {run.relative_error:.2%} of the matrix's Frobenius norm."
