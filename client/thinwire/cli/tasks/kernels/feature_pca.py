"""`thinwire pca --features`."""

import argparse
import functools
from typing import TYPE_CHECKING

from thinwire.cli import display
from thinwire.cli.flags.options import Command, Commands, refuse_unused
from thinwire.cli.tasks import low_rank
from thinwire.cli.tasks.kernels import flags
from thinwire.cli.tasks.launch import run_task
from thinwire_common.errors import InputError

if TYPE_CHECKING:
    from thinwire.runs.result import Result


def register(commands: Commands) -> None:
    parser = commands.choices["pca"]
    flags.add_feature_flags(parser, None, "kernel PCA on these features; no row is sent")
    parser.set_defaults(run=functools.partial(run, parser.get_default("run")))


def run(plain: Command, args: argparse.Namespace) -> int | None:
    flags.refuse_kernel(args)
    if not args.features:
        refuse_unused(args, (*flags.KERNEL_FLAGS, "size", "up_size"), "--features")
        return plain(args)
    if args.sketch_size and args.protocol == "auto":
        raise InputError(
            "the number of features is --size; --sketch-size is for the sketch of a --protocol"
        )
    from thinwire_common.v1.kernels_pb2 import FeaturePcaTask

    pca = low_rank.task_from(args)
    pca.scale = False  # it applies to the columns, not to their features
    kernel, features = flags.kernel_from(args), flags.features_from(args)
    run_task(args, FeaturePcaTask(kernel=kernel, features=features, pca=pca), show)
    return None


def show(result: "Result") -> None:
    from thinwire.models.statements import error_statement

    report = result.run
    display.say(flags.setting(report))
    display.say(f"Protocol: {report.protocol}, because {report.reason}.")
    figures = zip(report.explained_variance, report.explained_variance_ratio, strict=True)
    rows = [
        (i, f"{variance:.6g}", f"{fraction:.2%}")
        for i, (variance, fraction) in enumerate(figures, 1)
    ]
    display.table(("component", "variance", "share"), rows)
    for line in error_statement(report):
        display.say(line)
    display.say("These figures are for the features, which only approximate the kernel.")
