"""The flags that say what a run does to the values. `--missing` is among the reading flags."""

import argparse

from thinwire_common.methods.preparing.choices import Choices
from thinwire_data.readers.options import split_names


def add_preparation_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("preparing values (see also --missing mean)").add_argument
    add("--numeric-only", action="store_true", help="leave out the columns that hold text")
    add("--one-hot", metavar="A,B,...", help="make a column of each category of these columns")
    add("--normalize-rows", type=float, metavar="TOTAL", help="scale each row to this sum")
    add("--entrywise", metavar="FUNCTION", help="log1p, sqrt, or huber:C, which clips to -C..C")
    add("--area-weights", action="store_true", help="weight a grid by sqrt(cos(latitude))")


def preparation_choices(args: argparse.Namespace) -> Choices:
    fill_means = args.missing == "mean"
    if not hasattr(args, "one_hot"):
        return Choices(fill_means)
    names = [name.strip() for name in split_names(args.one_hot)] if args.one_hot else []
    return Choices(
        fill_means, names, args.numeric_only, args.normalize_rows, args.entrywise, args.area_weights
    )


def clear_preparation_options(args: argparse.Namespace) -> None:
    args.missing = "refuse" if args.missing == "mean" else args.missing
    args.one_hot = args.normalize_rows = args.entrywise = None
    args.numeric_only = args.area_weights = False
