"""`thinwire spsd`, `ridge` and `predict`, and `--features` on `thinwire pca`."""

import argparse
import functools
import json
import sys
from typing import TYPE_CHECKING

from thinwire.cli import display
from thinwire.cli.flags.options import (
    Command,
    Commands,
    add_command,
    add_task_options,
    refuse_unused,
    whole_number,
)
from thinwire.cli.flags.read_options import add_read_options, read_options
from thinwire.cli.outputs import check_output, note
from thinwire.cli.tasks import low_rank
from thinwire.cli.tasks.launch import run_task
from thinwire_common.errors import InputError
from thinwire_common.files import written_atomically
from thinwire_data.labels.names import counted

if TYPE_CHECKING:
    from thinwire.runs.result import Result, RunReport
    from thinwire_common.v1.kernels_pb2 import Kernel, RandomFeatures

SKETCHES = ("uniform", "leverage", "gaussian", "srft")
_ALL_ROWS = "With a kernel, gaussian and srft send EVERY row to the coordinator and to every site."
_LINEAR_PARTS = {
    "joined": "The model has a linear part beside the features.",
    "alone": "The model is linear: the features add nothing to that.",
}
RBF_FEATURES = ("fourier", "fastfood")
FEATURES = (
    "craftmaps",
    "craftmaps-kar-karnick",
    "craftmaps-tensorsketch",
    "kar-karnick",
    "tensorsketch",
    *RBF_FEATURES,
)
_KERNEL_FLAGS = ("gamma", "degree", "coef0", "unit_rows")
_SCALE_HELP = "first give each column mean 0 and variance 1"


def register(commands: Commands) -> None:
    _register_spsd(commands)
    _register_feature_pca(commands)
    _register_ridge(commands)
    _register_predict(commands)


def _register_spsd(commands: Commands) -> None:
    summary = "leading eigenpairs of a positive semidefinite matrix, or of a kernel matrix"
    parser = add_command(commands, "spsd", summary, spsd)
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
    add("--scale", action="store_true", help=_SCALE_HELP)
    _add_kernel_flags(group)
    add_task_options(parser)


def spsd(args: argparse.Namespace) -> None:
    from thinwire_common.v1.kernels_pb2 import SpsdTask

    if not args.kernel:
        refuse_unused(args, (*_KERNEL_FLAGS, "scale", "centre"), "--kernel")
    elif args.sketch in ("gaussian", "srft"):
        print(f"thinwire: {_ALL_ROWS}", file=sys.stderr)
    kernel = _kernel_from(args, args.kernel) if args.kernel else None
    task = SpsdTask(k=args.k, sketch=args.sketch, size=args.size, kernel=kernel, centre=args.centre)
    run_task(args, task, _show_spsd)


def _show_spsd(result: "Result") -> None:

    report = result.run
    _introduce(report)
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


def _register_feature_pca(commands: Commands) -> None:
    parser = commands.choices["pca"]
    _add_feature_flags(parser, None, "kernel PCA on these features; no row is sent")
    parser.set_defaults(run=functools.partial(feature_pca, parser.get_default("run")))


def feature_pca(plain: Command, args: argparse.Namespace) -> int | None:
    _refuse_kernel(args)
    if not args.features:
        refuse_unused(args, (*_KERNEL_FLAGS, "size", "up_size"), "--features")
        return plain(args)
    if args.sketch_size and args.protocol == "auto":
        raise InputError(
            "the number of features is --size; --sketch-size is for the sketch of a --protocol"
        )
    from thinwire_common.v1.kernels_pb2 import FeaturePcaTask

    pca = low_rank.task_from(args)
    pca.scale = False  # it applies to the columns, not to their features
    kernel, features = _kernel_from(args), _features_from(args)
    run_task(args, FeaturePcaTask(kernel=kernel, features=features, pca=pca), _show_feature_pca)
    return None


def _show_feature_pca(result: "Result") -> None:
    from thinwire.models.statements import error_statement

    report = result.run
    _introduce(report)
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


def _register_ridge(commands: Commands) -> None:
    summary = "kernel ridge regression or classification of --target, in one pass"
    parser = add_command(commands, "ridge", summary, ridge)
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
    group = _add_feature_flags(parser, "craftmaps", "default: craftmaps")
    group.add_argument("--scale", action="store_true", help=_SCALE_HELP)
    add_task_options(parser)


def ridge(args: argparse.Namespace) -> None:
    from thinwire_common.v1.kernels_pb2 import RidgeTask

    _refuse_kernel(args)
    task = RidgeTask(
        kernel=_kernel_from(args),
        features=_features_from(args),
        classify=args.classify,
        code_bits=args.code_bits,
        penalties=args.penalty,
        folds=args.folds,
        allows_linear=not args.no_linear,
    )
    run_task(args, task, _show_ridge)


def _show_ridge(result: "Result") -> None:

    report = result.run
    _introduce(report)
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


def _register_predict(commands: Commands) -> None:
    summary = "apply a model of `thinwire ridge` to a file; with --target, also score it"
    parser = add_command(commands, "predict", summary, predict)
    add = parser.add_argument
    add("model", metavar="MODEL.npz")
    add("file", metavar="FILE", help="a file, folder or quoted glob")
    add("--out", metavar="FILE.csv", help="write the predictions here, not to standard output")
    add("--match", choices=("same", "union"), default="same", help="union: a missing column is 0")
    add("--json", action="store_true", help="print one JSON object")
    add_read_options(parser)


def predict(args: argparse.Namespace) -> None:
    from thinwire.kernels import predicting

    if args.out:
        _check_output(args)
    model = predicting.load_ridge(args.model)
    table = predicting.read(args.file, read_options(args))
    for text in table.notes:
        note(text)
    predictions = predicting.predict(model, table, args.match, note)
    scores = predicting.score(model, table, predictions)
    if args.out:
        with written_atomically(args.out) as file:
            predicting.write_predictions(file, table, predictions)
    if args.json:
        listed = {} if args.out else {"predictions": predictions.tolist()}
        print(json.dumps({"rows": len(predictions), **scores, **listed}))
        return
    if not args.out:
        predicting.write_predictions(sys.stdout.buffer, table, predictions)
    print(_summary(len(predictions), scores), file=sys.stdout if args.out else sys.stderr)


def _check_output(args: argparse.Namespace) -> None:
    if not args.out.lower().endswith(".csv"):
        raise InputError(f"predictions are written as CSV; give --out a .csv name, not {args.out}")
    from thinwire_data.readers.gathering.parts import ShardFiles

    sources = ShardFiles(args.file, read_options(args)).sources
    check_output(args.out, [args.model, *(source.path for source in sources if source.path)])


def _summary(rows: int, scores: dict[str, float]) -> str:
    text = f"Predicted {counted(rows, 'row')}."
    if "error_rate" in scores:
        return f"{text} {scores['error_rate']:.2%} are in the wrong class."
    return f"{text} The root mean squared error is {scores['rmse']:.6g}." if scores else text


def _add_kernel_flags(group: "argparse._ArgumentGroup") -> None:
    add = group.add_argument
    add("--degree", type=whole_number(), metavar="R", help="of (G <x, y> + Q)^R (default: 2)")
    add("--coef0", type=float, metavar="Q", help="default: 1")
    add(
        "--gamma",
        type=float,
        metavar="G",
        help="default: 1; in the RBF kernel, exp(-G |x - y|^2), 1 / columns",
    )
    add("--unit-rows", action="store_true", help="give each row length 1, after any --scale")


def _add_feature_flags(
    parser: argparse.ArgumentParser, default: str | None, summary: str
) -> "argparse._ArgumentGroup":
    group = parser.add_argument_group(
        "random features",
        "fourier and fastfood give the RBF kernel, and the others a polynomial one.",
    )
    add = group.add_argument
    add("--features", choices=FEATURES, default=default, help=summary)
    add("--size", type=whole_number(), metavar="E", help="how many (default: 512; RBF: 2,048)")
    add("--up-size", type=whole_number(), metavar="D", help="CRAFTMaps draws D (default: 8 E)")
    add("--kernel", help=argparse.SUPPRESS)  # that of `spsd`, only to point to --features
    _add_kernel_flags(group)
    return group


def _refuse_kernel(args: argparse.Namespace) -> None:
    if args.kernel is not None:
        raise InputError(
            "here the features choose the kernel: in place of --kernel, give --features fourier "
            "for rbf, or --features craftmaps for polynomial"
        )


def _kernel_from(args: argparse.Namespace, name: str | None = None) -> "Kernel":
    """Without a name, the kernel is that of --features."""
    from thinwire_common.v1.kernels_pb2 import Kernel

    needs = "--kernel polynomial" if name else "polynomial --features, such as craftmaps"
    name = name or ("rbf" if args.features in RBF_FEATURES else "polynomial")
    if args.gamma == 0:
        raise InputError("gamma must be positive and finite, not 0")
    kernel = Kernel(name=name, gamma=args.gamma, scale=args.scale, unit_rows=args.unit_rows)
    if name == "polynomial":
        kernel.degree, kernel.coef0 = args.degree or 2, 1 if args.coef0 is None else args.coef0
    else:
        refuse_unused(args, ("degree", "coef0"), needs)
    return kernel


def _features_from(args: argparse.Namespace) -> "RandomFeatures":
    from thinwire_common.methods.kernels.features import usual_size
    from thinwire_common.v1.kernels_pb2 import RandomFeatures

    size = args.size or usual_size(args.features)
    return RandomFeatures(method=args.features, size=size, up_size=args.up_size)


def _introduce(run: "RunReport") -> None:
    """The data, kernel and features of a run, in words."""
    text = f"{run.task} of {display.matrix_of(run)}"
    if kernel := getattr(run, "kernel", None):
        formula = "({gamma:g} <x, y> + {coef0:g})^{degree}"
        formula = "exp(-{gamma:g} |x - y|^2)" if kernel["name"] == "rbf" else formula
        text += f", with the kernel {formula.format(**kernel)}"
    if features := getattr(run, "features", None):
        text += f" as {features['size']:,} {features['method']} features"
    display.say(text + ".")
