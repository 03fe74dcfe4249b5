"""`thinwire report`."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from thinwire.cli import display
from thinwire.cli.flags.options import Commands, add_command, whole_number
from thinwire.cli.flags.read_options import add_read_options, read_options
from thinwire.cli.models import read_files
from thinwire.cli.outputs import note, output
from thinwire.inputs.shards import MATCHES, PARTITIONS
from thinwire_common.errors import InputError

if TYPE_CHECKING:
    from thinwire.report.score_plots import Plotted
    from thinwire.runs.result import Result


def register(commands: Commands) -> None:
    parser = add_command(commands, "report", "one HTML page about a model and its run", report)
    add = parser.add_argument
    add("model", metavar="MODEL.npz")
    files = add("files", nargs="+", default=[], metavar="FILE", help="rows to plot (optional)")
    files.required = False  # before Python 3.12, "*" would be matched straight after MODEL
    add("--out", metavar="REPORT.html", help="default: beside the model")
    add("--top", type=whole_number(), default=8, metavar="N", help="columns named in a plot (8)")
    add("--quiet", action="store_true", help="show no progress")
    add = parser.add_argument_group("plotting rows").add_argument
    add("--scores", nargs="+", default=[], metavar="CSV", help="for FILE: what transform wrote")
    add("--colour", "--color", metavar="COLUMN", help="of FILE or --labels (default: by file)")
    add("--labels", nargs="+", default=[], metavar="TABLE", help="one in all, or one for each file")
    add("--labels-id", metavar="A[,B]", help="what names the rows in --labels (default: column 1)")
    add("--axes", type=_pair, action="append", metavar="I,J", help="default: 1,2; may be repeated")
    add("--partition", choices=PARTITIONS, help="of the files (default: as the model was fitted)")
    add("--match", choices=MATCHES, default="same", help="if their labels differ")
    add_read_options(parser)


def report(args: argparse.Namespace) -> None:
    from thinwire.models import loading
    from thinwire.models.model_file import read_model
    from thinwire.report.page import render

    _check_flags(args)
    result = read_model(args.model)
    if result.task == "features":
        raise InputError(
            f"{args.model} holds random features, which no run made, so there is nothing to "
            "report; `thinwire transform` applies them"
        )
    out = args.out or str(Path(args.model).with_suffix(".html"))
    with output(out, [args.model, *args.files, *args.scores, *args.labels]) as file:
        plotted = _plotted(args, result) if args.files or args.scores else None
        with loading.damage_named(args.model):
            page = render(result, Path(args.model).name, args.top, plotted)
        file.write(page.encode(errors="backslashreplace"))
    display.say(f"Wrote {out}.")


def _check_flags(args: argparse.Namespace) -> None:
    files = args.files or args.scores
    if args.files and args.scores:
        raise InputError("give either data files or --scores, not both")
    if not files and (args.colour or args.labels or args.axes):
        raise InputError("a model holds no rows to plot; give a data file after it, or --scores")
    if args.labels and not args.colour:
        raise InputError("--labels needs --colour, to say which of its columns to use")
    if args.scores and args.colour and not args.labels:
        raise InputError("with --scores, the column for --colour comes from --labels")


def _plotted(args: argparse.Namespace, result: "Result") -> "Plotted":
    from thinwire.models import components, scoring
    from thinwire.models.preparation import facts_of
    from thinwire.report import annotations, colours, scored_rows
    from thinwire.report.score_plots import Plotted

    if result.task not in components.TASKS:
        raise InputError(f"{args.model} is not a pca or svd model, so it has no score plot")
    model = scoring.scorer(result, args.model)
    if any(max(pair) >= len(model.names) for pair in args.axes or ()):
        raise InputError(f"--axes: {args.model} has no component beyond {len(model.names)}")
    remarks: list[str] = []
    cells: list[str] = []
    if args.scores:
        groups = [g for path in args.scores for g in scored_rows.from_scores(path, model.names)]
        remarks += [
            f"By its name, {Path(path).name} holds the scores of another model than this."
            for path in args.scores
            if scored_rows.names_another_model(path, result, args.model)
        ]
    else:
        partition = args.partition or result.run.partition
        is_own_column = args.colour and not args.labels
        if is_own_column and partition != "rows":
            raise InputError(f"under --partition {partition}, --colour needs --labels")
        if result.run.partition != "rows" and len(args.files) < result.run.servers:
            remarks.append(
                f"The model was fitted to {result.run.servers} sites that each hold a part of "
                "every row. These scores are right only if the files given hold whole rows."
            )
        options = read_options(args)
        tables = read_files(
            args, annotations.keeping(args.colour, options) if is_own_column else options
        )
        groups = scored_rows.from_tables(tables, model, partition, args.match, note)
        if is_own_column:
            cells = [cell for t in tables for cell in annotations.of_table(t, args.colour, options)]
    if not any(len(group.scores) for group in groups):
        raise InputError(f"there are no rows to plot in {', '.join(args.files or args.scores)}")
    if args.labels:
        are_people = "genotypes" in facts_of(result.run)
        cells = annotations.joined(
            groups, args.labels, args.labels_id, args.colour, are_people, remarks.append
        )
    for remark in remarks:
        note(remark)
    if not args.colour:
        cells = [group.name for group in groups for _ in range(len(group.scores))]
    colouring = colours.of_cells(args.colour, cells) if args.colour else colours.of_names("", cells)
    return Plotted(groups, colouring, args.axes or [], remarks)


def _pair(text: str) -> tuple[int, int]:
    """Counted from 0."""
    numbers = [whole_number()(part) - 1 for part in text.split(",")]
    if len(numbers) != 2 or numbers[0] == numbers[1]:
        raise argparse.ArgumentTypeError(f"{text!r} is not two different components, such as 3,4")
    return numbers[0], numbers[1]
