"""`thinwire predict`."""

import argparse
import json
import sys

from thinwire.cli.flags.options import Commands, add_command
from thinwire.cli.flags.read_options import add_read_options, read_options
from thinwire.cli.outputs import check_output, note
from thinwire_common.errors import InputError
from thinwire_common.files import written_atomically
from thinwire_data.labels.names import counted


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
