"""`thinwire pca` and `thinwire svd`."""

import argparse
from typing import TYPE_CHECKING

from thinwire.cli import display
from thinwire.cli.flags.options import (
    Commands,
    add_command,
    add_task_options,
    byte_count,
    whole_number,
)
from thinwire.cli.outputs import note
from thinwire.cli.tasks.launch import run_task
from thinwire_coordinator.protocols.low_rank import catalogue
from thinwire_data.labels.names import counted

if TYPE_CHECKING:
    from thinwire.runs.result import Result
    from thinwire_common.v1.low_rank_pb2 import LowRankTask

_ENTRIES_SHOWN = 3


class _ChosenEps(argparse.Action):
    """Tells --eps 0.01 from the default."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        args: argparse.Namespace,
        value: object,
        option: str | None = None,
    ) -> None:
        args.eps, args.chose_eps = value, True


def register(commands: Commands) -> None:
    for name, summary in (
        ("pca", "principal components of the centred matrix"),
        ("svd", "top singular vectors, without centring"),
    ):
        parser = add_command(commands, name, summary, run)
        parser.set_defaults(task=name)
        add = add_accuracy_options(parser).add_argument
        add("--protocol", choices=("auto", *catalogue.NAMES), default="auto", help="default: auto")
        add("--max-bytes", type=byte_count, metavar="SIZE", help="the best answer within SIZE")
        add("--sketch-size", type=whole_number(), metavar="M", help="override the first sketch")
        add("--second-sketch-size", type=whole_number(), metavar="M", help="and the second")
        add_task_options(parser)


def add_accuracy_options(parser: argparse.ArgumentParser) -> "argparse._ArgumentGroup":
    group = parser.add_argument_group("components")
    add = group.add_argument
    add("-k", type=whole_number(), required=True, help="how many")
    add(
        "--angle",
        type=float,
        metavar="DEG",
        help="every component within DEG degrees of the true one, or named as tied",
    )
    add(
        "--eps",
        action=_ChosenEps,
        type=float,
        default=0.01,
        metavar="E",
        help="a residual within 1+E times the best; 0 for working precision (default: 0.01)",
    )
    add("--start", metavar="MODEL.npz", help="begin from an earlier model, and keep its signs")
    add("--scale", action="store_true", help="divide each column by its standard deviation")
    add("--certify", action="store_true", help="continue until 1+E is proved (rows only)")
    add("--rounding", choices=("auto", "none"), default="auto", help="none sends exact numbers")
    parser.set_defaults(protocol="auto", sketch_size=None, second_sketch_size=None, chose_eps=False)
    return group


def task_from(args: argparse.Namespace) -> "LowRankTask":
    from thinwire.decomposition.accuracy import ask_for_components
    from thinwire_common.v1.low_rank_pb2 import LowRankTask

    task = LowRankTask(
        centre=args.task == "pca",
        scale=args.scale,
        k=args.k,
        eps=args.eps,
        protocol=args.protocol,
        lossless=args.rounding == "none",
        certify=args.certify,
        sketch_size=args.sketch_size,
        second_sketch_size=args.second_sketch_size,
    )
    ask_for_components(task, args.angle, args.start, chose_eps=args.chose_eps)
    return task


def run(args: argparse.Namespace) -> None:
    from thinwire.decomposition.accuracy import roughness_advice

    task = task_from(args)
    result = run_task(args, task, show)
    if advice := roughness_advice(task, args.max_bytes, result.run, "--angle 1"):
        note(advice)


def show(result: "Result") -> None:
    from thinwire.models.statements import accuracy_columns, error_statement

    report = result.run
    n, d = report.shape
    display.say(
        f"{report.task} of a {n:,} x {d:,} matrix on {counted(report.servers, 'server')} "
        f"(partition: {report.partition})."
    )
    display.say(f"Protocol: {report.protocol}, because {report.reason}.")
    figures = report.singular_values, report.explained_variance, report.explained_variance_ratio
    rows: list[tuple[object, ...]] = [
        (index + 1, f"{value:.6g}", f"{variance:.6g}", f"{ratio:.2%}", _entries(result, index))
        for index, (value, variance, ratio) in enumerate(zip(*figures, strict=True))
    ]
    headers = ("component", "singular value", "variance", "share", "largest entries")
    extra = accuracy_columns(report)
    rows = [
        (*row[:-1], *(cells[i] for cells in extra.values()), row[-1]) for i, row in enumerate(rows)
    ]
    display.table((*headers[:-1], *extra, headers[-1]), rows, left=(4 + len(extra),))
    for line in error_statement(report):
        display.say(line)


def _entries(result: "Result", index: int) -> str:
    component, labels = result.arrays["components"][index], result.labels.get("columns")
    largest = (-abs(component)).argsort(kind="stable")[:_ENTRIES_SHOWN]
    return ", ".join(f"{labels[j] if labels else f'#{j + 1}'} {component[j]:+.2f}" for j in largest)
