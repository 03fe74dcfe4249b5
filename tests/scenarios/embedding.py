"""A made-up language whose analogies are known: word "a2b4" keeps company with "a2" and "b4"."""

import itertools

import numpy as np

from tests.scenarios import Scenario
from thinwire.embedding.word_vectors import WordVectors
from thinwire_common.v1.embedding_pb2 import EmbedTask
from thinwire_data.table import Corpus

SIDE = 4


def sentences(seed=0, count=2000):
    traits = np.random.default_rng(seed).integers(SIDE, size=(count, 2))
    return [f"a{a} a{a}b{b} b{b}" for a, b in traits]


def corpora(folder, sites):
    """A Corpus for each list of lines."""
    paths = [folder / f"site{number}.txt" for number in range(1, len(sites) + 1)]
    for path, lines in zip(paths, sites, strict=True):
        path.write_text("".join(line + "\n" for line in lines), encoding="utf-8")
    return [Corpus([path], path.name) for path in paths]


def thirds(folder, seed=0):
    lines = sentences(seed)
    return corpora(folder, [lines[:500], lines[500:1200], lines[1200:]])


def task(**changes):
    usual = {"k": 8, "window": 1, "min_count": 1, "max_words": 10_000, "iterations": 25}
    return EmbedTask(**usual | {"protocol": "counts"} | changes)


def check(result):
    model = WordVectors(result)
    pairs = list(itertools.permutations(range(SIDE), 2))
    right = [
        model.analogy(f"a{a}b{b}", f"a{a}b{d}", f"a{c}b{b}", top=1)[0][0] == f"a{c}b{d}"
        for (a, c), (b, d) in itertools.product(pairs, pairs)
    ]
    assert np.mean(right) >= 0.95


SCENARIOS = [
    Scenario(f"embed-{name}", "rows", task(protocol=name, iterations=8), thirds, check)
    for name in ("counts", "iterate")
]
