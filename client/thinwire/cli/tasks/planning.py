"""`thinwire plan` and `thinwire compare`."""

import argparse
import json
from typing import TYPE_CHECKING, Any

from thinwire.cli import display
from thinwire.cli.flags.options import Commands, add_command, add_task_options, byte_count
from thinwire.cli.tasks.launch import open_data, run_noting, run_on
from thinwire.cli.tasks.low_rank import add_accuracy_options, task_from
from thinwire.text import degrees, size
from thinwire_common.errors import InputError
from thinwire_coordinator.protocols.low_rank import catalogue

if TYPE_CHECKING:
    from thinwire.runs.cluster import Dataset

_FLOOR_BYTES_A_NUMBER = 4


def register(commands: Commands) -> None:
    for name, summary, run in (
        ("plan", "predict each protocol's rounds and bytes, before any sketch moves", plan),
        ("compare", "run the protocols side by side", compare),
    ):
        parser = add_command(commands, name, summary, run)
        add = add_accuracy_options(parser).add_argument
        add("--task", choices=("pca", "svd"), default="pca", help="default: pca")
        if run is compare:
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
    _show(runs)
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


def _show(runs: list[dict[str, Any]]) -> None:
    least = min(run["residual"] for run in runs)
    are_exact = not any("residual" in run["estimates"] for run in runs)
    rows = [
        (
            run["protocol"],
            size(run["bytes"]["total"]),
            len(run["rounds"]),
            f"{run['seconds']:.2f}",
            f"{run['residual']:.6g}"
            + f" +- {run['residual_spread']:.2g}" * bool(run["residual_spread"]),
            f"{run['residual'] / least:.4f}" if least and are_exact else "",
            f"{run['ratio_bound']:.4f}" if run["ratio_bound"] else "",
            degrees(max(run["component_angles"])) if "component_angles" in run else "",
        )
        for run in runs
    ]
    headers = (
        "protocol",
        "bytes",
        "rounds",
        "seconds",
        "residual",
        "over least",
        "bound",
        "worst angle",
    )
    display.table(headers, rows)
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
