"""Agrees on the words to embed."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import CorruptError, InputError
from thinwire_common.mentions import opt
from thinwire_common.methods.counts import pair_counts
from thinwire_common.methods.counts.pair_counts import LONGEST_WORD
from thinwire_common.v1 import embedding_pb2 as pb
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.rounds import Conversation, Run


@dataclass(frozen=True)
class Vocabulary:
    words: list[str]  # most frequent first
    totals: Array
    site_lengths: list[int]  # all the words of each server's text
    notes: list[str]


def agree(run: Run, task: pb.EmbedTask) -> Conversation[Vocabulary]:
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
