"""A run of `embed`: agree on the words, count their pairs, fit, and leave the vectors."""

import itertools
from collections import Counter
from dataclasses import dataclass

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import CorruptError, InputError
from thinwire_common.mentions import opt
from thinwire_common.methods.counts import pair_counts
from thinwire_common.methods.counts.pair_counts import LONGEST_WORD
from thinwire_common.v1 import embedding_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Done
from thinwire_common.wire import codec, handshake
from thinwire_coordinator.protocols.embedding import routes
from thinwire_coordinator.protocols.embedding.routes import Grid, Route
from thinwire_coordinator.protocols.embedding.skipgram import SkipGram
from thinwire_coordinator.protocols.rounds import Conversation, Outcome, Round, Run
from thinwire_coordinator.protocols.setup.layout import open_dataset

_RANGES = {
    "k": (1, 1024),
    "window": (1, pair_counts.MOST_WINDOW),
    "min_count": (1, 2**32 - 1),
    "max_words": (2, pair_counts.MOST_WORDS),
    "subsample": (0, 1),
    "iterations": (1, 10_000),
}
_LEAST_GAIN = 0.01


@dataclass(frozen=True)
class Vocabulary:
    words: list[str]  # most frequent first
    totals: Array
    site_lengths: list[int]  # all the words of each server's text
    notes: list[str]


def conduct(run: Run, task: pb.EmbedTask) -> Conversation[Outcome]:
    _check(run, task)
    sites = yield from open_dataset(run)
    for name, site in zip(run.servers, sites, strict=True):
        if not site.is_corpus:
            raise InputError(
                f"server {name} holds a matrix; embed needs text ({opt.format('text')})"
            )
    vocabulary = yield from _agree_on_words(run, task)
    limits.check_shape(len(vocabulary.words), 2 * task.k)
    route = yield from _count_pairs(run, task, vocabulary)
    if not route.masses.any():
        raise InputError("no two words of the vocabulary share a line, after subsampling")
    arrays, gain = yield from _fit(run, task, route)
    outcome = _outcome(task, vocabulary, arrays, gain)
    # An older server gives no estimate for text.
    is_known = all(site.revision >= handshake.COLUMN_PRODUCTS for site in sites)
    outcome.facts["shipping_bytes"] = sum(s.shipping_bytes for s in sites) if is_known else None
    vectors = Grid.suiting(task.k).encode(outcome.arrays["vectors"])
    yield from run.ask("keep", pb.KeepVectors(vectors=vectors), Done, last=True)
    run.broadcast = {"vectors": outcome.arrays["vectors"]}
    return outcome


def _check(run: Run, task: pb.EmbedTask) -> None:
    for name, (low, high) in _RANGES.items():
        if not low <= (value := getattr(task, name)) <= high:
            raise InputError(
                f"{getattr(opt, name)} must be between {low} and {high:,}; it is {value}"
            )
    if task.protocol not in routes.ROUTES:
        raise InputError(f"the protocol must be counts or iterate; it is {task.protocol!r}")
    if run.partition != "rows":
        raise InputError("text is split by lines, so its partition is rows")


def _agree_on_words(run: Run, task: pb.EmbedTask) -> Conversation[Vocabulary]:
    replies = yield from run.ask("words", pb.CountWords(verbatim=task.verbatim), pb.WordCounts)
    totals: Counter[str] = Counter()
    lengths = []
    for name, reply in zip(run.servers, replies, strict=True):
        words = codec.decode_labels(reply.words)
        counts = pair_counts.decode_naturals(reply.counts, len(words))
        if " ".join(words).split() != words or len(set(words)) < len(words):
            raise CorruptError(f"server {name} sent a word that is blank, spaced or repeated")
        totals.update(dict(zip(words, counts.tolist(), strict=True)))
        lengths.append(int(counts.sum()))
    words, notes = _choose(totals, task)
    return Vocabulary(words, np.array([totals[word] for word in words]), lengths, notes)


def _choose(totals: Counter[str], task: pb.EmbedTask) -> tuple[list[str], list[str]]:
    frequent = [word for word, total in totals.items() if total >= task.min_count]
    words = sorted((w for w in frequent if len(w) <= LONGEST_WORD), key=lambda w: (-totals[w], w))
    if len(words) < 2:
        raise InputError(
            f"the text has {totals.total():,} words, and fewer than 2 different ones occur "
            f"{task.min_count:,} times ({opt.min_count})"
        )
    notes = []
    if overlong := len(frequent) - len(words):
        notes.append(f"words of over {LONGEST_WORD} characters were left out: {overlong:,}")
    if len(words) > task.max_words:
        notes.append(f"{opt.max_words} kept the {task.max_words:,} most frequent of {len(words):,}")
    return words[: task.max_words], notes


def _count_pairs(run: Run, task: pb.EmbedTask, vocabulary: Vocabulary) -> Conversation[Route]:
    words, totals = codec.encode_labels(vocabulary.words), codec.encode(vocabulary.totals)
    steps = [
        pb.CountPairs(
            vocabulary=words,
            totals=totals,
            window=task.window,
            subsample=task.subsample,
            seed=run.seed("subsample"),
            position=position,
            hold=routes.ROUTES[task.protocol] is routes.Held,
        )
        for position in itertools.accumulate(vocabulary.site_lengths[:-1], initial=0)
    ]
    replies = yield from run.ask_each(Round("pairs", steps), pb.PairCounts)
    return routes.ROUTES[task.protocol](run, task, len(vocabulary.words), replies)


def _fit(
    run: Run, task: pb.EmbedTask, route: Route
) -> Conversation[tuple[dict[str, Array], float]]:
    """The model, and its log-likelihood a pair above that of word frequencies alone."""
    grid = Grid.suiting(task.k)
    fit = SkipGram(route.masses, route.pooled, task.k, run.seed("fit"))
    for number in range(task.iterations):
        point = grid.snap(fit.point)
        products = yield from route.multiply("fit", point)
        fit.step(point, products, number, task.iterations)
    point = grid.snap(fit.point)
    point[route.masses == 0] = 0
    products = yield from route.multiply("score", point)
    (u, v), gv = np.hsplit(point, 2), products[:, task.k :]
    normalisers = fit.log_normalisers(u, v)
    gain = (np.sum(u * gv, dtype=np.float64) - route.masses @ normalisers) / route.masses.sum()
    arrays = {"vectors": u, "contexts": v, "biases": fit.biases, "log_normalisers": normalisers}
    return arrays, float(gain)


def _outcome(
    task: pb.EmbedTask, vocabulary: Vocabulary, arrays: dict[str, Array], gain: float
) -> Outcome:
    notes = list(vocabulary.notes)
    if unplaced := int(np.sum(~arrays["vectors"].any(axis=1))):
        notes.append(f"words with too few neighbours to place have zero vectors: {unplaced:,}")
    if gain < _LEAST_GAIN:
        notes.append("the vectors predict contexts no better than word frequencies do")
    facts = {
        "protocol": task.protocol,
        "partition": "rows",
        **{name: getattr(task, name) for name in _RANGES},
        "shape": [len(vocabulary.words)] * 2,
        "tokens": sum(vocabulary.site_lengths),
        "verbatim": task.verbatim,
        "likelihood_gain": gain,
        "notes": notes,
    }
    arrays = arrays | {"counts": vocabulary.totals}
    return Outcome("embed", arrays, {"words": vocabulary.words}, facts)
