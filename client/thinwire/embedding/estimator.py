"""Word vectors from text that is spread over several sites."""

import contextlib
import copy
import dataclasses
import os
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import KW_ONLY
from pathlib import Path
from typing import Any, Self

import numpy as np

from thinwire.arguments import with_parameters
from thinwire.embedding.word_vectors import Ranking, WordVectors, compact
from thinwire.estimator import Transformer
from thinwire.inputs.shards import Shards
from thinwire.runs.cluster import Dataset
from thinwire.runs.result import Result
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.v1.embedding_pb2 import EmbedTask
from thinwire_data.table import Corpus

# Each parameter's field in the task, and key in the report.
_FIELDS = {"n_components": "k", "n_iter": "iterations"} | {
    name: name for name in ("window", "min_count", "max_words", "subsample", "verbatim", "protocol")
}
_FILES = "files are passed as thinwire.Shards([path, ...])"


@with_parameters
class WordEmbedding(Transformer):
    """word2vec's skip-gram model, fitted to the sum of the sites' co-occurrence counts.

    The parameters are the flags of `thinwire embed`. After `fit`, `words_` lists the vocabulary,
    most frequent first, `vectors_` has a row for each word, and `run_` is the run's report.
    """

    n_components: int = 100
    _: KW_ONLY
    window: int = 5
    min_count: int = 5
    max_words: int = 100_000
    subsample: float = 1e-3
    n_iter: int = 25
    verbatim: bool = False
    protocol: str = "counts"
    random_state: Any = 0

    def fit(self, X: Any, y: Any = None) -> Self:
        """`X` is a cluster's dataset, `Shards` of text files or of lists of documents, or one
        list of documents. A document is a string or a list of words."""
        task = self._task()
        with _as_text(X) as text:
            self._adopt(compact(self._execute(text, task)))
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        return super().fit_transform(list(X) if isinstance(X, Iterator) else X, y)

    def transform(self, X: Iterable[str | Sequence[str]]) -> Array:
        """A row for each document: the sum of its known words' vectors."""
        model = self._vectors()
        rows = [model.add_up(line) for line in _lines(X)]
        return np.array(rows, np.float32).reshape(len(rows), model.vectors.shape[1])

    def nearest(self, word: str, top: int = 10) -> Ranking:
        """(word, cosine) for the closest other words."""
        return self._vectors().nearest(word, top)

    def analogy(self, a: str, b: str, c: str, top: int = 10) -> Ranking:
        """(word, cosine) for the best answers to "a is to b as c is to what?"."""
        return self._vectors().analogy(a, b, c, top)

    def compose(self, words: str | Sequence[str], rule: str = "additive", top: int = 10) -> Ranking:
        """The single words that best stand for several.

        "additive" gives each one's cosine with the sum of the vectors. "nonlinear" gives the
        Kullback-Leibler divergence of its contexts from theirs, in nats: less is better.
        """
        return self._vectors().compose(words, rule, top)

    def save_word2vec(self, path: str | os.PathLike[str]) -> None:
        """Write the word vectors in word2vec's text format."""
        self._vectors().write_word2vec(path)

    def _task(self) -> EmbedTask:
        task = EmbedTask()
        for name, field in _FIELDS.items():
            try:
                setattr(task, field, getattr(self, name))
            except (TypeError, ValueError) as error:
                raise InputError(f"{name} cannot be {getattr(self, name)!r}") from error
        return task

    def _adopt(self, result: Result) -> Self:
        self._model = WordVectors(result)
        super()._adopt(result)
        del self.n_features_in_  # documents have no columns
        self.words_, self.vectors_ = self._model.words, self._model.vectors
        self._n_features_out = self.vectors_.shape[1]
        return self

    def _vectors(self) -> WordVectors:
        self._fitted()
        return self._model

    def _input_names(self, input_features: Sequence[str] | None = None) -> Array:
        self._fitted()
        return np.array([], dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.string = True
        tags.input_tags.two_d_array = tags.input_tags.sparse = False
        return tags


def from_result(result: Result) -> WordEmbedding:
    report = result.run.to_json()
    keys = _FIELDS | {"random_state": "seed"}
    params = {name: report[key] for name, key in keys.items()}
    return WordEmbedding._from_result(result, **params)


@contextlib.contextmanager
def _as_text(data: Any) -> Iterator[Dataset | Shards]:
    if isinstance(data, Dataset):
        yield data
        return
    shards = copy.copy(data) if isinstance(data, Shards) else Shards([data])
    if shards._are_files:
        if shards._options.format == "auto":
            shards._options = dataclasses.replace(shards._options, format="text")
        yield shards
        return
    with tempfile.TemporaryDirectory() as folder:
        pieces = enumerate(shards.pieces, 1)
        shards.pieces = [_written(piece, Path(folder, f"site{n}")) for n, piece in pieces]
        yield shards


def _written(documents: Any, path: Path) -> Corpus:
    # A lone surrogate is written as it is, for the server to refuse by its line.
    count = files = 0
    with path.open("w", encoding="utf-8", errors="surrogatepass") as file:
        for line in _lines(documents):
            files += files == count and os.path.isfile(line)
            count += 1
            file.write(" ".join(line.split()) + "\n")
    if 0 < files == count:
        raise InputError(f"every document is the name of a file; {_FILES}")
    return Corpus([path], path.name)


def _lines(documents: Any) -> Iterator[str]:
    if isinstance(documents, str) or not isinstance(documents, Iterable):
        raise InputError(f"give a list of documents, not one {type(documents).__name__}")
    if getattr(documents, "ndim", 1) != 1:
        raise InputError("give a list of documents, not a table")
    for number, document in enumerate(documents, 1):
        if isinstance(document, os.PathLike):
            raise InputError(f"document {number} is a path; {_FILES}")
        try:
            yield document if isinstance(document, str) else " ".join(document)
        except TypeError as error:
            raise InputError(f"document {number} is not a string or a list of words") from error
