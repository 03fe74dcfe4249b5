"""The flags that describe a kernel and its random features."""

import argparse
from typing import TYPE_CHECKING

from thinwire.cli.flags.options import refuse_unused, whole_number
from thinwire_common.errors import InputError
from thinwire_data.labels.names import counted

if TYPE_CHECKING:
    from thinwire.runs.result import RunReport
    from thinwire_common.v1.kernels_pb2 import Kernel, RandomFeatures

RBF_FEATURES = ("fourier", "fastfood")
FEATURES = (
    "craftmaps",
    "craftmaps-kar-karnick",
    "craftmaps-tensorsketch",
    "kar-karnick",
    "tensorsketch",
    *RBF_FEATURES,
)
KERNEL_FLAGS = ("gamma", "degree", "coef0", "unit_rows")
SCALE_HELP = "first give each column mean 0 and variance 1"


def add_kernel_flags(group: "argparse._ArgumentGroup") -> None:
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


def add_feature_flags(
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
    add_kernel_flags(group)
    return group


def refuse_kernel(args: argparse.Namespace) -> None:
    if args.kernel is not None:
        raise InputError(
            "here the features choose the kernel: in place of --kernel, give --features fourier "
            "for rbf, or --features craftmaps for polynomial"
        )


def kernel_from(args: argparse.Namespace, name: str | None = None) -> "Kernel":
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


def features_from(args: argparse.Namespace) -> "RandomFeatures":
    from thinwire_common.methods.kernels.features import usual_size
    from thinwire_common.v1.kernels_pb2 import RandomFeatures

    size = args.size or usual_size(args.features)
    return RandomFeatures(method=args.features, size=size, up_size=args.up_size)


def setting(run: "RunReport") -> str:
    """The data, kernel and features of a run, in words."""
    (n, d), servers = run.shape, counted(run.servers, "server")
    text = f"{run.task} of a {n:,} x {d:,} matrix on {servers}"
    if kernel := getattr(run, "kernel", None):
        formula = "({gamma:g} <x, y> + {coef0:g})^{degree}"
        formula = "exp(-{gamma:g} |x - y|^2)" if kernel["name"] == "rbf" else formula
        text += f", with the kernel {formula.format(**kernel)}"
    if features := getattr(run, "features", None):
        text += f" as {features['size']:,} {features['method']} features"
    return text + "."
