"""Questions that a fitted embedding answers, and its export."""

import dataclasses
import numbers
import os
from collections.abc import Sequence

import numpy as np

from thinwire.runs.result import Result
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.files import written_atomically
from thinwire_data.words import spaced

Ranking = list[tuple[str, float]]


class WordVectors:
    def __init__(self, result: Result) -> None:
        _check(result)
        self.words = result.labels["words"]
        self.vectors = result.arrays["vectors"]
        self._arrays = result.arrays
        self._verbatim = bool(result.run.verbatim)
        self._lengths = np.linalg.norm(self.vectors, axis=1)
        self._places = {word: place for place, word in enumerate(self.words)}

    def nearest(self, word: str, top: int) -> Ranking:
        places = self._find([word])
        return self._by_cosine(self.vectors[places[0]], places, top)

    def analogy(self, a: str, b: str, c: str, top: int) -> Ranking:
        """Each vector is scaled to unit length first, as word2vec's own tools do."""
        places = self._find([a, b, c])
        weights = np.array([-1, 1, 1], np.float32) / self._lengths[places]
        return self._by_cosine(weights @ self.vectors[places], places, top)

    def compose(self, words: str | Sequence[str], rule: str, top: int) -> Ranking:
        places = self._find(words.split() if isinstance(words, str) else words)
        total = self.vectors[places].sum(axis=0)
        if rule == "additive":
            return self._by_cosine(total, places, top)
        if rule != "nonlinear":
            raise InputError(f"the rule is additive or nonlinear, not {rule!r}")
        divergences = self._divergences(total)
        return self._ranked(divergences, divergences, places, top)

    def add_up(self, document: str) -> Array:
        """The sum of the vectors of a text's known words."""
        words = spaced(document, self._verbatim).split()
        return np.asarray(
            self.vectors[[self._places[w] for w in words if w in self._places]].sum(0)
        )

    def write_word2vec(self, path: str | os.PathLike[str]) -> None:
        """Zero vectors are left out: their cosines would be NaN."""
        places = np.flatnonzero(self._lengths)
        # The entries lie on a grid, so there are few different ones to format.
        values, choices = np.unique(self.vectors[places], return_inverse=True)
        texts = np.array([f"{value:.9g}" for value in values], object)
        with written_atomically(path) as file:
            file.write(f"{len(places)} {self.vectors.shape[1]}\n".encode())
            for place, row in zip(places, choices, strict=True):
                file.write(f"{self.words[place]} {' '.join(texts[row])}\n".encode())

    def _divergences(self, total: Array) -> Array:
        """KL(q || p(. | w)) for every word w, where q is the context of the composed words.

        By Bayes' rule q(c) is proportional to p(c)^(1-m) p(c | w_1) ... p(c | w_m), which is
        p(c) exp(v_c . total). The divergence depends on q through E_q[v] alone, and is least
        for a word whose own E[v] equals it.
        """
        contexts, biases = self._arrays["contexts"], self._arrays["biases"]
        scores = (contexts @ total).astype(np.float64)
        scores -= np.logaddexp.reduce(scores + biases)
        q = np.exp(scores + biases)
        fit = self.vectors @ (q @ contexts).astype(np.float32) - self._arrays["log_normalisers"]
        return np.asarray(np.maximum(q @ scores - fit, 0))

    def _by_cosine(self, target: Array, asked: list[int], top: int) -> Ranking:
        lengths = self._lengths * np.linalg.norm(target)
        cosines = self.vectors @ target / np.where(lengths > 0, lengths, 1)
        return self._ranked(-cosines, cosines, asked, top)

    def _ranked(self, costs: Array, scores: Array, asked: list[int], top: int) -> Ranking:
        if not isinstance(top, numbers.Integral) or top < 1:
            raise InputError(f"top must be a whole number from 1, not {top!r}")
        eligible = self._lengths > 0
        eligible[asked] = False
        order = np.argsort(costs, kind="stable")
        return [(self.words[i], float(scores[i])) for i in order[eligible[order]][:top]]

    def _find(self, words: Sequence[str]) -> list[int]:
        if not len(words):
            raise InputError("give at least one word")
        return [self._place(word) for word in words]

    def _place(self, word: str) -> int:
        place = None
        if isinstance(word, str):
            place = self._places.get(spaced(word, self._verbatim).strip())
        if place is None:
            raise InputError(f"{word!r} is not among the model's {len(self.words):,} words")
        if not self._lengths[place]:
            raise InputError(f"{word!r} had too few neighbours in the text to get a vector")
        return place


def compact(result: Result) -> Result:
    """The vectors arrive as doubles, and single precision holds them exactly."""
    halved = {name: result.arrays[name].astype(np.float32) for name in ("vectors", "contexts")}
    return dataclasses.replace(result, arrays=result.arrays | halved)


def _check(result: Result) -> None:
    if result.task != "embed":
        raise InputError(f"this is a model of {result.task!r}, and word vectors come from embed")
    words = result.labels.get("words")
    if not isinstance(words, list) or not all(isinstance(word, str) for word in words):
        raise InputError("the model has no list of words")
    if " ".join(words).split() != words or not hasattr(result.run, "verbatim"):
        raise InputError("the model's words, or its rule for finding them, are damaged")
    matrix, column = (len(words), getattr(result.run, "k", None)), (len(words),)
    shapes = {"vectors": matrix, "contexts": matrix} | dict.fromkeys(
        ("biases", "log_normalisers", "counts"), column
    )
    for name, shape in shapes.items():
        if np.shape(result.arrays.get(name, 0)) != shape:
            raise InputError(f"the model's {name} are missing, or do not fit its words")
