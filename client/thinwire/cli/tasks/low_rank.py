"""`thinwire pca` and `svd`; and `plan` and `compare`, which set their protocols side by side."""

import argparse
import json
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from thinwire.cli import display
from thinwire.cli.flags.options import (
    Commands,
    add_command,
    add_task_options,
    byte_count,
    whole_number,
)
from thinwire.cli.outputs import note
from thinwire.cli.tasks.launch import open_data, run_noting, run_on, run_task
from thinwire.text import degrees, size
from thinwire_common.errors import InputError
from thinwire_coordinator.protocols.low_rank import catalogue

if TYPE_CHECKING:
    from thinwire.runs.cluster import Dataset
    from thinwire.runs.result import Result
    from thinwire_common.v1.low_rank_pb2 import LowRankTask

_ENTRIES_SHOWN = 3
_FLOOR_BYTES_A_NUMBER = 4


class _Default(float):
    """Tells the default from the same number given as a flag."""


def register(commands: Commands) -> None:
    for name, summary in (
        ("pca", "principal components of the centred matrix"),
        ("svd", "top singular vectors, without centring"),
    ):
        parser = add_command(commands, name, summary, run)
        parser.set_defaults(task=name)
        add = _add_accuracy_options(parser).add_argument
        add("--protocol", choices=("auto", *catalogue.NAMES), default="auto", help="default: auto")
        add("--max-bytes", type=byte_count, metavar="SIZE", help="the best answer within SIZE")
        add("--sketch-size", type=whole_number(), metavar="M", help="override the first sketch")
        add("--second-sketch-size", type=whole_number(), metavar="M", help="and the second")
        add_task_options(parser)
    _register_planning(commands)


def _add_accuracy_options(parser: argparse.ArgumentParser) -> "argparse._ArgumentGroup":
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
        type=float,
        default=_Default(0.01),
        metavar="E",
        help="a residual within 1+E times the best; 0 for working precision (default: 0.01)",
    )
    add("--start", metavar="MODEL.npz", help="begin from an earlier model, and keep its signs")
    add("--scale", action="store_true", help="divide each column by its standard deviation")
    add("--certify", action="store_true", help="continue until 1+E is proved (rows only)")
    add("--rounding", choices=("auto", "none"), default="auto", help="none sends exact numbers")
    parser.set_defaults(protocol="auto", sketch_size=None, second_sketch_size=None)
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
    ask_for_components(task, args.angle, args.start, chose_eps=not isinstance(args.eps, _Default))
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
    display.say(f"{report.task} of {display.matrix_of(report)} (partition: {report.partition}).")
    display.say(f"Protocol: {report.protocol}, because {report.reason}.")
    indices = range(len(report.singular_values))
    cells: dict[str, Sequence[object]] = {
        "component": [index + 1 for index in indices],
        "singular value": [f"{value:.6g}" for value in report.singular_values],
        "variance": [f"{value:.6g}" for value in report.explained_variance],
        "share": [f"{ratio:.2%}" for ratio in report.explained_variance_ratio],
        **accuracy_columns(report),
        "largest entries": [_entries(result, index) for index in indices],
    }
    display.columns(cells, left=(len(cells) - 1,))
    for line in error_statement(report):
        display.say(line)


def _entries(result: "Result", index: int) -> str:
    component, labels = result.arrays["components"][index], result.labels.get("columns")
    largest = (-abs(component)).argsort(kind="stable")[:_ENTRIES_SHOWN]
    return ", ".join(f"{labels[j] if labels else f'#{j + 1}'} {component[j]:+.2f}" for j in largest)


def _register_planning(commands: Commands) -> None:
    for name, summary, command in (
        ("plan", "predict each protocol's rounds and bytes, before any sketch moves", plan),
        ("compare", "run the protocols side by side", compare),
    ):
        parser = add_command(commands, name, summary, command)
        add = _add_accuracy_options(parser).add_argument
        add("--task", choices=("pca", "svd"), default="pca", help="default: pca")
        if command is compare:
            add(
                "--protocol",
                dest="protocols",
                action="append",
                choices=catalogue.NAMES,
                help="run only this one; may be repeated (default: all that fit)",
            )
            add(
                "--skip-above",
                type=byte_count,
                default=200_000_000,
                metavar="SIZE",
                help="skip protocols predicted to send more, unless named (default: 200MB)",
            )
        add_task_options(parser, out=False)


def plan(args: argparse.Namespace) -> None:

    with open_data(args) as dataset:
        planned = _plan(dataset, args)
    if args.json:
        print(json.dumps(planned))
        return
    rows = [
        (
            p["protocol"],
            p["rounds"] or "",
            size(p["bytes"]) if p["bytes"] else "",
            p["objection"] or ("it sends real rows" if p.get("sends_rows") else ""),
        )
        for p in planned["plans"]
    ]
    display.table(("protocol", "rounds", "bytes", ""), rows, left=(0, 3))
    display.say(f"auto would choose {planned['protocol']}, because {planned['reason']}.")
    _yardsticks(planned)


def compare(args: argparse.Namespace) -> None:

    with open_data(args) as dataset:
        planned = _plan(dataset, args)
        wanted = [
            p for p in planned["plans"] if not args.protocols or p["protocol"] in args.protocols
        ]
        entries = [_attempt(dataset, args, entry) for entry in wanted]
    runs = [entry for entry in entries if "reason_skipped" not in entry]
    skipped = [entry for entry in entries if "reason_skipped" in entry]
    if not runs:
        raise InputError("; ".join(f"{e['protocol']}: {e['reason_skipped']}" for e in skipped))
    if args.json:
        shared = (
            "partition",
            "shape",
            "k",
            "eps",
            "angle",
            "seed",
            "servers",
            "floor_numbers",
            "shipping_bytes",
        )
        summary = {"task": "compare", **{key: planned.get(key) for key in shared}}
        print(json.dumps(summary | {"runs": runs, "skipped": skipped}))
        return
    _show_comparison(runs)
    for entry in skipped:
        display.say(f"Skipped {entry['protocol']}: {entry['reason_skipped']}.")
    _yardsticks(planned)


def _plan(dataset: "Dataset", args: argparse.Namespace) -> dict[str, Any]:

    task = task_from(args)
    task.plan_only = True
    return run_noting(dataset, task, args.seed).run.to_json()


def _attempt(dataset: "Dataset", args: argparse.Namespace, plan: dict[str, Any]) -> dict[str, Any]:

    task, objection = task_from(args), plan["objection"]
    task.protocol = plan["protocol"]
    if not objection and not args.protocols and plan.get("sends_rows"):
        objection = "it sends real rows, so compare does not run it unasked"
    if not objection and not args.protocols and plan["bytes"] > args.skip_above:
        objection = f"it would send about {size(plan['bytes'])}, more than --skip-above"
    try:
        if not objection:
            return run_on(dataset, args, task).run.to_json()
    except InputError as error:
        objection = str(error)
    return {"protocol": task.protocol, "reason_skipped": objection}


def _show_comparison(runs: list[dict[str, Any]]) -> None:
    least = min(run["residual"] for run in runs)
    are_exact = not any("residual" in run["estimates"] for run in runs)
    rows = [
        {
            "protocol": run["protocol"],
            "bytes": size(run["bytes"]["total"]),
            "rounds": len(run["rounds"]),
            "seconds": f"{run['seconds']:.2f}",
            "residual": f"{run['residual']:.6g}"
            + f" +- {run['residual_spread']:.2g}" * bool(run["residual_spread"]),
            "over least": f"{run['residual'] / least:.4f}" if least and are_exact else "",
            "bound": f"{run['ratio_bound']:.4f}" if run["ratio_bound"] else "",
            "worst angle": degrees(max(run["component_angles"]))
            if "component_angles" in run
            else "",
        }
        for run in runs
    ]
    display.table(list(rows[0]), [list(row.values()) for row in rows])
    if not are_exact:
        display.say("A residual with +- is an estimate: smaller differences rank nothing.")
    for run in runs:
        by_round = ", ".join(f"{r['name']} {size(r['up'] + r['down'])}" for r in run["rounds"])
        display.say(f"{run['protocol']}: {by_round}")


def _yardsticks(planned: dict[str, Any]) -> None:
    numbers = planned["floor_numbers"]
    display.say(
        f"Giving every server the answer takes s*k*d = {numbers:,} numbers "
        f"({size(_FLOOR_BYTES_A_NUMBER * numbers)} as float32; rounding needs less)."
    )
    display.say(
        f"Shipping the compressed shards would take about {size(planned['shipping_bytes'])}."
    )
