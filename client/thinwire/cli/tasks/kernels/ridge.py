"""`thinwire ridge`."""

import argparse
from typing import TYPE_CHECKING

from thinwire.cli import display
from thinwire.cli.flags.options import Commands, add_command, add_task_options, whole_number
from thinwire.cli.tasks.kernels import flags
from thinwire.cli.tasks.launch import run_task

if TYPE_CHECKING:
    from thinwire.runs.result import Result

_LINEAR_PARTS = {
    "joined": "The model has a linear part beside the features.",
    "alone": "The model is linear: the features add nothing to that.",
}


def register(commands: Commands) -> None:
    summary = "kernel ridge regression or classification of --target, in one pass"
    parser = add_command(commands, "ridge", summary, run)
    add = parser.add_argument_group("model").add_argument
    add("--classify", action="store_true", help="the target holds classes, not numbers")
    add("--code-bits", type=whole_number(), metavar="B", help="the length of a class's codeword")
    add("--penalty", type=_penalties, metavar="P,...", help="choose from these (default: a range)")
    add(
        "--folds",
        type=whole_number(),
        metavar="F",
        help="of the cross-validation (default: 5); 1 is the generalised kind, in fewer bytes",
    )
    add("--no-linear", action="store_true", help="fit the features alone, without the columns")
    group = flags.add_feature_flags(parser, "craftmaps", "default: craftmaps")
    group.add_argument("--scale", action="store_true", help=flags.SCALE_HELP)
    add_task_options(parser)


def run(args: argparse.Namespace) -> None:
    from thinwire_common.v1.kernels_pb2 import RidgeTask

    flags.refuse_kernel(args)
    task = RidgeTask(
        kernel=flags.kernel_from(args),
        features=flags.features_from(args),
        classify=args.classify,
        code_bits=args.code_bits,
        penalties=args.penalty,
        folds=args.folds,
        allows_linear=not args.no_linear,
    )
    run_task(args, task, show)


def show(result: "Result") -> None:

    report = result.run
    display.say(flags.setting(report))
    if "classes" in result.labels:
        display.say(f"{len(report.classes):,} classes, with codewords of {report.code_bits} bits.")
    else:
        display.say("Regression: the target is taken as a number (--classify takes it as a class).")
    way = "generalised" if report.folds == 1 else f"{report.folds}-fold"
    tried = len(report.penalties)
    display.say(f"Penalty: {report.penalty:.4g}" + f", the best of {tried}" * (tried > 1) + ".")
    linear = getattr(report, "linear_error", None)
    beside = "" if linear is None else f", and a linear fit {linear:.4g}"
    display.say(
        f"By {way} cross-validation the mean squared error is {report.validation_error:.4g}; "
        f"a constant would score {report.target_variance:.4g}{beside}."
    )
    if text := _LINEAR_PARTS.get(getattr(report, "linear_part", "none")):
        display.say(text)


def _penalties(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of numbers") from None
