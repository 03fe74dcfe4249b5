"""`thinwire embed` and `thinwire words`."""

import argparse
import json
import os
from typing import TYPE_CHECKING

from thinwire.cli import display
from thinwire.cli.flags.options import Commands, add_command, add_task_options, whole_number
from thinwire.cli.tasks import launch
from thinwire_common.errors import InputError
from thinwire_common.files import check_writable
from thinwire_data.labels.names import counted

if TYPE_CHECKING:
    from thinwire.embedding.word_vectors import WordVectors
    from thinwire.runs.result import Result

_COUNTS = (
    ("-k", 100, "the vectors' dimension"),
    ("--window", 5, "words on either side that are a word's context"),
    ("--min-count", 5, "leave out words that are rarer in the whole text"),
    ("--max-words", 100_000, "keep only this many of the most frequent words"),
    ("--iterations", 25, "steps of the fit"),
)
_SETTINGS = (
    *("k", "window", "min_count", "max_words", "iterations"),
    *("subsample", "verbatim", "protocol"),
)


def register(commands: Commands) -> None:
    parser = add_command(commands, "embed", "word vectors from text, a document a line", embed)
    add = parser.add_argument_group("vectors").add_argument
    for flag, default, text in _COUNTS:
        help_text = f"{text} (default: {default})"
        add(flag, type=whole_number(), default=default, metavar="N", help=help_text)
    add(
        "--subsample",
        type=float,
        default=1e-3,
        metavar="SHARE",
        help="thin out words above this share of the text; 0 keeps all (default: 0.001)",
    )
    add("--verbatim", action="store_true", help="split at blanks only; keep case and punctuation")
    add(
        "--protocol",
        choices=("counts", "iterate"),
        default="counts",
        help="send the pair counts once, or products with them at each step (default: counts)",
    )
    add("--word2vec", metavar="VECTORS.txt", help="save the vectors in word2vec's text format")
    add_task_options(parser, partition=None)
    parser.set_defaults(partition="rows")
    _register_words(commands)


def _register_words(commands: Commands) -> None:
    parser = add_command(commands, "words", "query or export the vectors of `embed`", query)
    parser.add_argument("model", metavar="MODEL.npz")
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)
    for name, count, summary in (
        ("nearest", 1, "the words closest to WORD"),
        ("analogy", 3, "the first word is to the second as the third is to what?"),
        ("compose", "+", "the single words that best stand for several"),
    ):
        add = add_command(actions, name, summary, query).add_argument
        add("words", nargs=count, metavar="WORD")
        add("--top", type=whole_number(), default=10, metavar="N", help="default: 10")
        add("--json", action="store_true", help="print one JSON object in place of the table")
        if name == "compose":
            rules = ("additive", "nonlinear")
            add("--rule", choices=rules, default="additive", help="default: additive")
    exporting = add_command(actions, "export", "write word2vec's text format", export)
    exporting.add_argument("path", metavar="VECTORS.txt")


def embed(args: argparse.Namespace) -> None:
    from thinwire.embedding.word_vectors import WordVectors, compact
    from thinwire_common.v1.embedding_pb2 import EmbedTask

    if args.files and args.format == "auto":
        args.format = "text"
    if args.word2vec:
        _check_output(args.word2vec, [*args.files, args.out])
    task = EmbedTask(**{name: getattr(args, name) for name in _SETTINGS})
    with launch.open_data(args) as dataset:
        result = compact(launch.run_on(dataset, args, task))
    launch.deliver(args, result, show)
    if args.word2vec:
        WordVectors(result).write_word2vec(args.word2vec)
        if not args.json:
            display.say(f"Saved the vectors to {args.word2vec}.")


def show(result: "Result") -> None:

    report = result.run
    display.say(
        f"{report.shape[0]:,} vectors of dimension {report.k}, from {report.tokens:,} words on "
        f"{counted(report.servers, 'server')} (protocol: {report.protocol})."
    )
    display.say(f"Log-likelihood: {report.likelihood_gain:.3f} nats a pair above word frequencies.")


def query(args: argparse.Namespace) -> None:

    model, score = _load(args.model), "cosine"
    if args.action == "nearest":
        answers = model.nearest(args.words[0], args.top)
    elif args.action == "analogy":
        a, b, c = args.words
        answers = model.analogy(a, b, c, args.top)
    else:
        answers = model.compose(" ".join(args.words), args.rule, args.top)
        score = "divergence" if args.rule == "nonlinear" else score
    if args.json:
        print(json.dumps({"answers": [{"word": word, score: value} for word, value in answers]}))
    else:
        display.table(("word", score), [(word, f"{value:.3f}") for word, value in answers])


def export(args: argparse.Namespace) -> None:
    _check_output(args.path, [args.model])
    _load(args.model).write_word2vec(args.path)


def _load(path: str) -> "WordVectors":
    from thinwire.embedding.word_vectors import WordVectors
    from thinwire.models.model_file import read_model

    result = read_model(path)
    try:
        return WordVectors(result)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _check_output(path: str, others: list[str | None]) -> None:

    check_writable(path)
    if os.path.realpath(path) in [os.path.realpath(other) for other in others if other]:
        raise InputError(f"the vectors would overwrite {path}, which this command also uses")
