"""The commands that take a saved model: `transform` and `export`."""

import argparse
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from thinwire.cli import display, progress
from thinwire.cli.flags.options import Commands, add_command, add_task_options
from thinwire.cli.flags.preparation import take_steps
from thinwire.cli.flags.read_options import read_options
from thinwire.cli.outputs import check_distinct, note, output, site_folders
from thinwire.cli.tasks.launch import deliver, open_data, run_on
from thinwire.runs import local
from thinwire_common.errors import InputError
from thinwire_data.labels.names import counted
from thinwire_data.readers.options import ReadOptions

if TYPE_CHECKING:
    from thinwire.runs.result import Result, RunReport
    from thinwire_data.table import Table

_TABLES = ("components", "loadings", "variance")


def register(commands: Commands) -> None:
    summary = "score rows with a model: here, or at each site"
    parser = add_command(commands, "transform", summary, transform)
    parser.add_argument("model", metavar="MODEL.npz")
    add = parser.add_argument_group("output").add_argument
    add(
        "--out",
        metavar="SCORES.csv",
        help="or NAME.eigenvec for genotypes; default: standard output",
    )
    add("--per-site", type=Path, metavar="DIR", help="each file's server writes to DIR/siteN")
    add_task_options(parser, out=False)
    # Before Python 3.12, an empty FILE list would be matched straight after MODEL.
    files = next(action for action in parser._actions if action.dest == "files")
    files.nargs, files.required, files.default = "+", False, []

    parser = add_command(commands, "export", "a model's components or loadings as CSV", export)
    parser.add_argument("model", metavar="MODEL.npz")
    parser.add_argument("--table", choices=_TABLES, default=_TABLES[0], help="default: components")
    parser.add_argument(
        "--out", metavar="TABLE.csv", help="or MAPS.nc for a grid; default: standard output"
    )


def transform(args: argparse.Namespace) -> None:
    from thinwire.models.model_file import read_model

    result = read_model(args.model)
    _drop_repeated_choices(args, result)
    if args.dataset is not None or args.per_site or not args.files:
        _transform_at_sites(args, result)
    else:
        _transform_here(args, result)


def export(args: argparse.Namespace) -> None:
    from thinwire.models import exporting, loading
    from thinwire.models.model_file import read_model

    result = read_model(args.model)
    exporting.check_task(result, args.model)
    if args.out and Path(args.out).suffix.lower() == ".nc":
        if "grid_points" not in result.arrays:
            raise InputError(f"{args.model} is not a model of a grid; name --out a .csv")
        with output(args.out, [args.model]) as file, loading.damage_named(args.model):
            exporting.write_maps(file, result, args.table)
        return
    with loading.damage_named(args.model):
        sheet = exporting.sheet(result, args.table)
    with output(args.out, [args.model]) as file:
        sheet.write(file)


def _drop_repeated_choices(args: argparse.Namespace, result: "Result") -> None:
    """The model prepares the rows. Its own flags may be given again, and no others."""
    from thinwire.models import loading
    from thinwire.models.preparation import Preparation

    if not (given := take_steps(args)):
        return
    with loading.damage_named(args.model):
        recipe = Preparation.of(result, result.run.shape[1]).recipe
    for step in given:
        if not step.adds_nothing_to(recipe):
            raise InputError(
                f"{args.model} was not fitted with {step.as_typed}, "
                "and transform repeats what its fit did"
            )


def _transform_here(args: argparse.Namespace, result: "Result") -> None:
    from thinwire.models import scoring, whole_rows
    from thinwire.models.components import TASKS, Components

    if args.json:
        raise InputError("--json describes a run at the sites; give --per-site or --dataset")
    model = scoring.scorer(result, args.model)
    with output(args.out, [args.model, *args.files]) as file:
        tables = read_files(args, read_options(args))
        model = model.suiting(tables)
        if args.partition == "rows":
            if len(tables) > 1 and (fitted := getattr(result.run, "partition", "rows")) != "rows":
                note(f"the files are stacked; the model was fitted with --partition {fitted}")
            parts = [
                whole_rows.of_one_table(t, model.preparation, args.match, note) for t in tables
            ]
            for rows, table in zip(parts, tables, strict=True):
                model.check(rows, [table])
            sites = list(zip(local.server_names(args.files), parts, strict=True))
        else:
            rows = whole_rows.of_parts(tables, model.preparation, args.partition, args.match, note)
            model.check(rows, tables)
            sites = [("", rows)]
        if args.out and args.out.lower().endswith(".eigenvec"):
            if result.task not in TASKS:
                raise InputError("an .eigenvec holds the scores of a pca or svd model")
            count = scoring.write_eigenvectors(file, Components.of(result), sites)
        else:
            count = scoring.write_scores(file, model, sites)
    if args.out:
        display.say(f"Wrote the scores of {counted(count, 'row')} to {args.out}.")


def read_files(args: argparse.Namespace, options: ReadOptions) -> list["Table"]:
    from thinwire_data.readers.load import read_table

    check_distinct(args.files)
    with progress.loading(args.quiet) as loading:
        tables = [
            read_table(path, options, functools.partial(loading.progress, path), unprepared=True)
            for path in args.files
        ]
        for text in (text for table in tables for text in table.notes):
            loading.note(text)
    return tables


def _transform_at_sites(args: argparse.Namespace, result: "Result") -> None:
    from thinwire.models import scoring

    if args.out:
        raise InputError("scores stay at the sites, so there is nothing for --out to hold")
    folders = site_folders(args)
    task = scoring.site_task(result, args.model)
    with open_data(args, folders or None) as dataset:
        done = run_on(dataset, args, task)
    deliver(args, done, lambda _: _show_written(done.run, folders))


def _show_written(run: "RunReport", folders: Sequence[Path]) -> None:
    rows = [
        (site["server"], f"{site['rows']:,}", folders[index] / name if folders else name)
        for index, site in enumerate(run.written)
        for name in site["files"][: 1 if run.partial else None]
    ]
    display.table(("server", "rows", "file"), rows, left=(0, 2))
    if run.partial:
        display.say(
            "No site has whole rows. A row's scores are the sum of its lines in these files, "
            "plus the one line of the .offset.csv beside each."
        )
