"""`thinwire predict`."""

import argparse
import json
import os
import sys

from thinwire.cli.options import Commands, add_command
from thinwire.cli.read_options import add_read_options, read_options
from thinwire.cli.text import printable
from thinwire_common.errors import InputError
from thinwire_common.files import check_writable, written_atomically


def register(commands: Commands) -> None:
    summary = "apply a model of `thinwire ridge` to a file; with --target, also score it"
    parser = add_command(commands, "predict", summary, run)
    add = parser.add_argument
    add("model", metavar="MODEL.npz")
    add("file", metavar="FILE", help="a file, folder or quoted glob")
    add("--out", metavar="FILE.csv", help="write the predictions here, not to standard output")
    add("--match", choices=("same", "union"), default="same", help="union: a missing column is 0")
    add("--json", action="store_true", help="print one JSON object")
    add_read_options(parser)


def run(args: argparse.Namespace) -> None:
    from thinwire.kernels import predicting
    from thinwire_server.readers.load import read_table

    if args.out:
        _check_output(args)
    model = predicting.load_ridge(args.model)
    table = read_table(args.file, read_options(args))
    for note in table.notes:
        _note(note)
    predictions = predicting.predict(model, table, args.match, _note)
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
    check_writable(args.out)
    if not args.out.lower().endswith(".csv"):
        raise InputError(f"predictions are written as CSV; give --out a .csv name, not {args.out}")
    from thinwire_server.readers.parts import ShardFiles

    sources = ShardFiles(args.file, read_options(args)).sources
    inputs = [args.model, *(source.path for source in sources if source.path)]
    if os.path.realpath(args.out) in map(os.path.realpath, inputs):
        raise InputError(f"--out would overwrite the input {args.out}")


def _summary(rows: int, scores: dict[str, float]) -> str:
    text = f"Predicted {rows:,} rows."
    if "error_rate" in scores:
        return f"{text} {scores['error_rate']:.2%} are in the wrong class."
    return f"{text} The root mean squared error is {scores['rmse']:.6g}." if scores else text


def _note(text: str) -> None:
    print(f"note: {printable(text)}", file=sys.stderr)
