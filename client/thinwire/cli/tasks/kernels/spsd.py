"""`thinwire spsd`."""

import argparse
import sys
from typing import TYPE_CHECKING

from thinwire.cli import display
from thinwire.cli.flags.options import (
    Commands,
    add_command,
    add_task_options,
    refuse_unused,
    whole_number,
)
from thinwire.cli.tasks.kernels import flags
from thinwire.cli.tasks.launch import run_task

if TYPE_CHECKING:
    from thinwire.runs.result import Result

SKETCHES = ("uniform", "leverage", "gaussian", "srft")
_ALL_ROWS = "With a kernel, gaussian and srft send EVERY row to the coordinator and to every site."


def register(commands: Commands) -> None:
    summary = "leading eigenpairs of a positive semidefinite matrix, or of a kernel matrix"
    parser = add_command(commands, "spsd", summary, run)
    about = (
        "The eigenvalues are refined until they are right. Naming a sketch or a size gives one "
        "pass instead, whose eigenvalues are lower bounds."
    )
    add = parser.add_argument_group("sketch", about).add_argument
    add("-k", type=whole_number(), required=True, help="how many eigenpairs")
    add("--sketch", choices=SKETCHES, help="with a size: gaussian, or uniform with a kernel")
    add(
        "--size",
        "--sketch-size",
        type=whole_number(),
        metavar="L",
        help="the sketch's columns; with --sketch, 8 K",
    )
    group = parser.add_argument_group(
        "kernel", f"Landmark rows are shown to the coordinator and to every site. {_ALL_ROWS}"
    )
    add = group.add_argument
    add("--kernel", choices=("rbf", "polynomial"), help="sketch the kernel matrix of the rows")
    add("--centre", action="store_true", help="centre in feature space, for kernel PCA")
    add("--scale", action="store_true", help=flags.SCALE_HELP)
    flags.add_kernel_flags(group)
    add_task_options(parser)


def run(args: argparse.Namespace) -> None:
    from thinwire_common.v1.kernels_pb2 import SpsdTask

    if not args.kernel:
        refuse_unused(args, (*flags.KERNEL_FLAGS, "scale", "centre"), "--kernel")
    elif args.sketch in ("gaussian", "srft"):
        print(f"thinwire: {_ALL_ROWS}", file=sys.stderr)
    kernel = flags.kernel_from(args, args.kernel) if args.kernel else None
    task = SpsdTask(k=args.k, sketch=args.sketch, size=args.size, kernel=kernel, centre=args.centre)
    run_task(args, task, show)


def show(result: "Result") -> None:

    report = result.run
    display.say(flags.setting(report))
    if getattr(report, "refined", False):
        unit = "landmarks" if hasattr(report, "kernel") else "products with a vector"
        display.say(f"Refined with {report.size:,} {unit}.")
    else:
        display.say(f"Sketch: {report.sketch}, of {report.size:,} columns, in one pass.")
    bound = " (lower bound)" * getattr(report, "lower_bounds", True)
    if report.task == "spsd":
        rows = [
            (index, f"{value:.6g}", f"{value / (report.trace or 1):.2%}")
            for index, value in enumerate(report.singular_values, 1)
        ]
        display.table(("component", f"eigenvalue{bound}", "share of the trace"), rows)
        display.say(f"The error is {report.trace_error:.6g} in the trace norm.")
    else:
        variances = (f"{value:.6g}" for value in report.explained_variance)
        display.table(("component", f"variance{bound}"), enumerate(variances, 1))
    if hasattr(report, "revealed_rows"):
        display.say(
            f"{report.revealed_rows:,} raw rows were revealed to the coordinator and to every "
            f"site as landmarks, and the model holds {len(result.arrays['landmarks']):,}."
        )
    elif report.sketch in ("uniform", "leverage"):
        display.say(f"{report.size:,} raw columns were revealed to the coordinator.")
