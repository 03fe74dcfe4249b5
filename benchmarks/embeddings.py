"""`thinwire embed` on four servers against gensim's skip-gram, on the GCIDE text.

    python -m benchmarks.embeddings DATA accuracy    analogies, bytes and CPU time; about 10 minutes
    python -m benchmarks.embeddings DATA time        wall-clock time; needs a quiet machine

DATA holds gcide/corpus.txt.gz and analogies/questions-words.txt.gz.
"""

import argparse
import gzip
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import zstandard
from gensim.models import KeyedVectors, Word2Vec

from benchmarks.publish import publish, table

PAGE = "embeddings.md"
SERVERS = 4
EPOCHS = 5  # gensim's default


def split(data: Path, folder: Path) -> list[Path]:
    lines = gzip.decompress((data / "gcide/corpus.txt.gz").read_bytes()).splitlines(keepends=True)
    length = -(-len(lines) // SERVERS)
    paths = [folder / f"site{number + 1}.txt" for number in range(SERVERS)]
    for number, path in enumerate(paths):
        path.write_bytes(b"".join(lines[number * length : (number + 1) * length]))
    return paths


def embed(paths: list[Path], protocol: str) -> tuple[Path, dict[str, Any]]:
    out = paths[0].with_name(f"{protocol}.vectors")
    flags = ["--protocol", protocol, "--word2vec", str(out), "--json", "--quiet"]
    command = [sys.executable, "-m", "thinwire", "embed", *map(str, paths), *flags]
    return out, json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def skip_gram(paths: list[Path], epochs: int, workers: int) -> KeyedVectors:
    lines = [line.split() for path in paths for line in path.read_text().splitlines()]
    shared = {"vector_size": 100, "window": 5, "min_count": 5, "sample": 1e-3}
    return Word2Vec(lines, sg=1, epochs=epochs, workers=workers, seed=0, **shared).wv


def questions(data: Path, places: dict[str, int]) -> Iterator[list[int]]:
    """Whether it is syntactic, and its four words, for each question that the vocabulary covers."""
    syntactic = False
    with gzip.open(data / "analogies/questions-words.txt.gz", "rt") as file:
        for words in (line.lower().split() for line in file):
            if words[0] == ":":
                syntactic = words[1].startswith("gram")
            elif all(word in places for word in words):
                yield [syntactic, *(places[word] for word in words)]


def analogies(data: Path, vectors: KeyedVectors) -> list[str]:
    """The fractions answered right: of all, the semantic and the syntactic questions."""
    unit = vectors.get_normed_vectors()
    asked = np.array(list(questions(data, vectors.key_to_index)))
    answers = []
    for batch in np.array_split(asked[:, 1:4], 16):
        a, b, c = batch.T
        cosines = (unit[b] - unit[a] + unit[c]) @ unit.T
        np.put_along_axis(cosines, batch, -np.inf, axis=1)
        answers.append(cosines.argmax(axis=1))
    right, syntactic = np.concatenate(answers) == asked[:, 4], asked[:, 0] == 1
    return [f"{part.mean():.1%}" for part in (right, right[~syntactic], right[syntactic])]


def cpu_seconds() -> float:
    return sum(os.times()[:4])


def megabytes(count: float) -> str:
    return f"{count / 1e6:.1f}"


def accuracy(data: Path, paths: list[Path]) -> None:
    started = cpu_seconds()
    baseline = skip_gram(paths, EPOCHS, workers=1)
    seconds = f"{cpu_seconds() - started:.0f}"
    shipping = sum(len(zstandard.compress(path.read_bytes(), 9)) for path in paths)
    scores = [["gensim skip-gram", *analogies(data, baseline), megabytes(shipping), seconds]]
    reports = []
    for protocol in ("counts", "iterate"):
        started = cpu_seconds()
        out, report = embed(paths, protocol)
        costs = [megabytes(report["bytes"]["total"]), f"{cpu_seconds() - started:.0f}"]
        vectors = KeyedVectors.load_word2vec_format(out)
        if set(vectors.index_to_key) != set(baseline.index_to_key):
            raise SystemExit("the vocabularies differ, so the scores cannot be compared")
        scores.append([f"`--protocol {protocol}`", *analogies(data, vectors), *costs])
        reports.append(report)
        print(*scores[-1], file=sys.stderr)
    headers = ["method", "all analogies", "semantic", "syntactic", "MB sent", "CPU seconds"]
    publish(PAGE, "embedding-accuracy", table(headers, scores))
    names = ["words", "pairs", "fit", "score", "keep"]
    rows = [[f"`{r['protocol']}`", *(traffic(r, name) for name in names)] for r in reports]
    publish(PAGE, "embedding-bytes", table(["MB up + down", *names], rows))


def traffic(report: dict[str, Any], name: str) -> str:
    rounds = [round_ for round_ in report["rounds"] if round_["name"] == name]
    return " + ".join(megabytes(sum(round_[way] for round_ in rounds)) for way in ("up", "down"))


def wall_clock(paths: list[Path]) -> None:
    cores = os.cpu_count() or 1
    started = time.perf_counter()
    embed(paths, "counts")
    middle = time.perf_counter()
    skip_gram(paths, epochs=1, workers=cores)
    rows = [
        ["`thinwire embed`, from start to saved vectors", f"{middle - started:.0f}"],
        [
            f"gensim, 1 of its {EPOCHS} epochs, {cores} threads",
            f"{time.perf_counter() - middle:.0f}",
        ],
    ]
    publish(PAGE, "embedding-time", table(["run", "seconds"], rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("measure", choices=("accuracy", "time"))
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        paths = split(args.data, Path(folder))
        if args.measure == "accuracy":
            accuracy(args.data, paths)
        else:
            wall_clock(paths)


if __name__ == "__main__":
    main()
