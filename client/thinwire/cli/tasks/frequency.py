"""`thinwire moments` and `thinwire correlations`."""

import argparse
from decimal import Decimal
from typing import TYPE_CHECKING

from thinwire.cli.display import say
from thinwire.cli.flags.options import (
    Commands,
    add_command,
    add_task_options,
    byte_count,
    whole_number,
)
from thinwire.cli.flags.read_options import read_options
from thinwire.cli.tasks.launch import run_task
from thinwire_data.labels.names import counted

if TYPE_CHECKING:
    from thinwire.runs.result import Result
    from thinwire_common.v1.frequency_pb2 import SumGoal

PROTOCOLS = ("auto", "basic", "refined")
COMBINERS = ("product", "min", "all", "sum", "max", "any")


def register(commands: Commands) -> None:
    summary = "the sum over keys of a power or function of their counts; sampled keys travel"
    parser = add_command(commands, "moments", summary, run_moments)
    _add_goal_options(parser)
    add_task_options(parser, "sum")

    summary = "the same over the sets of k columns that rows share; sampled sets travel"
    parser = add_command(commands, "correlations", summary, run_correlations)
    add = parser.add_argument_group("tuples").add_argument
    add("-k", type=whole_number(), required=True, help="how many columns make a set")
    add(
        "--combine",
        choices=COMBINERS,
        default="product",
        help="what a row adds to a set's count, from its entries there (default: product)",
    )
    _add_goal_options(parser)
    add_task_options(parser, "rows")


def _add_goal_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the sum")
    choose = group.add_mutually_exclusive_group(required=True).add_argument
    choose("--power", type=float, metavar="P", help="sum the counts to this power")
    choose(
        "--function",
        metavar="NAME",
        help="huber[:D], polynomial:A,B,..., xlog1p, binomial:R, or one that is installed",
    )
    add = group.add_argument
    add("--eps", type=float, default=0.1, metavar="E", help="relative error (default: 0.1)")
    add(
        "--confidence",
        type=float,
        default=0.95,
        metavar="C",
        help="the chance that the interval and eps hold (default: 0.95)",
    )
    add("--protocol", choices=PROTOCOLS, default="auto", help="default: auto")
    add("--max-bytes", type=byte_count, metavar="SIZE", help="the best interval within SIZE")


def run_moments(args: argparse.Namespace) -> None:
    from thinwire.frequency.count_files import hold_records
    from thinwire_common.v1.frequency_pb2 import MomentsTask

    task = MomentsTask(goal=_goal(args))
    if hold_records(args.files, read_options(args)):
        args.format = "counts"
    run_task(args, task, show)


def run_correlations(args: argparse.Namespace) -> None:
    from thinwire.frequency.sum_goals import rule_of
    from thinwire_common.v1.frequency_pb2 import CorrelationsTask

    run_task(args, CorrelationsTask(goal=_goal(args), tuples=rule_of(args.k, args.combine)), show)


def _goal(args: argparse.Namespace) -> "SumGoal":
    from thinwire.frequency.sum_goals import goal_of

    goal = goal_of(args.power, args.function, args.eps, args.confidence, args.protocol)
    if args.files:  # the coordinator is this process, so a mistake need not wait for the loading
        from thinwire_coordinator.protocols.frequency.task import check_goal

        check_goal(goal)
    return goal


def show(result: "Result") -> None:
    run = result.run
    keys = "keys" if run.task == "moments" else f"sets of {run.k} columns"
    low, high = map(_number, run.log10_interval)
    say(f"Sum of {run.function} over the {keys} of {counted(run.servers, 'server')}:")
    say(f"  {_number(run.log10_estimate)}")
    say(f"  from {low} to {high} with {100 * run.confidence:.10g}% confidence")
    if not run.eps_reached:
        say(f"The byte budget ran out before the error was within {run.eps:g}.")
    if run.draws:
        say(
            f"Protocol: {run.protocol}, {run.draws:,} draws. Sampled {keys} that crossed the wire, "
            f"with their counts: {run.keys_sent:,}."
        )
    else:
        say(f"No sampling was needed, and no {keys} crossed the wire.")


def _number(log10: float | None) -> str:
    if log10 is None:
        return "0"
    return f"{10**log10:,.7g}" if abs(log10) < 300 else f"{10 ** Decimal(log10):.6e}"
