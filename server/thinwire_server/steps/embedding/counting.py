"""Steps on text: count words, count pairs, and multiply by the pair counts."""

from dataclasses import dataclass

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.methods.counts import pair_counts
from thinwire_common.v1 import embedding_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Done
from thinwire_common.wire import codec
from thinwire_data.shard import TextShard
from thinwire_data.words import NumberedText, number_words
from thinwire_server.models import Model
from thinwire_server.session import Session
from thinwire_server.steps.embedding import cooccurrence
from thinwire_server.steps.registry import answers


@dataclass(frozen=True)
class _Vocabulary:
    words: list[str]


@dataclass
class _HeldPairs:
    counts: pair_counts.Bands
    scales: Array
    # X and Y, as the coordinator knows them.
    vectors: Array | None = None
    product: Array | float = 0.0


@answers(pb.CountWords)
def count_words(session: Session, step: pb.CountWords) -> pb.WordCounts:
    corpus = session.corpus
    session.reveal("every word of its text")
    text = session.keep(number_words(corpus, step.verbatim, session.checkpoint()))
    if TextShard(corpus).fingerprint != session.dataset.fingerprint:
        raise InputError(f"{corpus.origin} has changed since the server loaded it")
    order = sorted(range(len(text.words)), key=text.words.__getitem__)
    return pb.WordCounts(
        words=codec.encode_labels([text.words[number] for number in order]),
        counts=codec.encode(text.counts()[order]),
    )


@answers(pb.CountPairs)
def count_pairs(session: Session, step: pb.CountPairs) -> pb.PairCounts:
    vocabulary = codec.decode_labels(step.vocabulary)
    totals = pair_counts.decode_naturals(step.totals, len(vocabulary))
    if not (0 < len(vocabulary) <= pair_counts.MOST_WORDS and totals.all()):
        raise InputError(f"a vocabulary needs 1 to {pair_counts.MOST_WORDS:,} words that occur")
    if not (0 < step.window <= pair_counts.MOST_WINDOW and 0 <= step.subsample <= 1):
        raise InputError("the window or the subsampling threshold is out of range")
    limits.check("the longest word", max(map(len, vocabulary)), pair_counts.LONGEST_WORD)
    session.keep(_Vocabulary(vocabulary))
    keep = cooccurrence.keep_probabilities(totals, step.subsample)
    pieces = cooccurrence.thinned(
        session.recall(NumberedText), vocabulary, keep, step.seed, step.position
    )
    triangle = cooccurrence.count_pairs(pieces, len(vocabulary), step.window, session.checkpoint())
    session.forget(NumberedText)
    if not step.hold:
        return pb.PairCounts(pairs=pair_counts.encode(triangle))
    counts = triangle + triangle.T
    row_sums = counts.sum(axis=1)
    scales = pair_counts.row_scales(row_sums)
    session.keep(_HeldPairs(pair_counts.Bands(counts), scales))
    return pb.PairCounts(
        pairs=pair_counts.encode(pair_counts.pool(counts)), row_sums=codec.encode(row_sums)
    )


@answers(pb.MultiplyPairs)
def multiply_pairs(session: Session, step: pb.MultiplyPairs) -> pb.PairProduct:
    held = session.recall(_HeldPairs)
    width = None if held.vectors is None else held.vectors.shape[1]
    change = codec.decode(step.change, (len(held.scales), width)).astype(np.float32)
    held.vectors = change if held.vectors is None else held.vectors + change
    product = held.counts.times(held.vectors) / held.scales
    rounded = codec.round_matrix(product - held.product, step.rounding)
    held.product = held.product + rounded.values.astype(np.float32)
    return pb.PairProduct(change=rounded.message)


@answers(pb.KeepVectors)
def keep_vectors(session: Session, step: pb.KeepVectors) -> Done:
    words = session.recall(_Vocabulary).words
    vectors = codec.decode(step.vectors, (len(words), None)).astype(np.float32)
    session.keep(Model({"vectors": vectors}))
    return Done()
