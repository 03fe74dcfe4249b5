"""`thinwire report`."""

import argparse
from pathlib import Path

from thinwire.cli import display
from thinwire.cli.flags.options import Commands, add_command, whole_number
from thinwire.cli.outputs import output
from thinwire_common.errors import InputError


def register(commands: Commands) -> None:
    parser = add_command(commands, "report", "one HTML page about a model and its run", report)
    parser.add_argument("model", metavar="MODEL.npz")
    parser.add_argument("--out", metavar="REPORT.html", help="default: beside the model")
    parser.add_argument(
        "--top", type=whole_number(), default=8, metavar="N", help="loadings a component (8)"
    )


def report(args: argparse.Namespace) -> None:
    from thinwire.models import loading
    from thinwire.models.model_file import read_model
    from thinwire.report.page import render

    result = read_model(args.model)
    if result.task == "features":
        raise InputError(
            f"{args.model} holds random features, which no run made, so there is nothing to "
            "report; `thinwire transform` applies them"
        )
    with loading.damage_named(args.model):
        page = render(result, Path(args.model).name, args.top)
    out = args.out or str(Path(args.model).with_suffix(".html"))
    with output(out, [args.model]) as file:
        file.write(page.encode(errors="backslashreplace"))
    display.say(f"Wrote {out}.")
