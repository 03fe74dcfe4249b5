import gzip
from collections import Counter

import numpy as np
import pytest
import scipy.sparse as sp

from tests.scenarios.embedding import corpora
from tests.support import seeds
from thinwire_common.errors import CorruptError, InputError
from thinwire_common.methods.counts import pair_counts
from thinwire_common.wire import codec
from thinwire_data import words
from thinwire_data.table import Corpus
from thinwire_server.steps.embedding import cooccurrence


def read(corpus, verbatim=False):
    return words.number_words(corpus, verbatim, lambda: None)


def lines_of(text):
    names = [*text.words, "\n"]
    joined = " ".join(names[number] for number in np.concatenate(text.pieces))
    return [line.split() for line in joined.split("\n") if line.strip()]


@pytest.mark.parametrize(
    ("text", "verbatim", "expected"),
    [
        ("The cat's hat, No. 9!", False, ["the", "cat", "s", "hat", "no", "9"]),
        ("The cat's\that,\u00a0x", True, ["The", "cat's", "hat,", "x"]),
        ("CAFE\u0301 caf\u00e9 New_York", False, ["caf\u00e9", "caf\u00e9", "new_york"]),
        ("हिन्दी भाषा।", False, ["हिन्दी", "भाषा"]),
    ],
)
def test_words(tmp_path, text, verbatim, expected):
    assert lines_of(read(corpora(tmp_path, [[text]])[0], verbatim)) == [expected]


def test_gzip_encodings_line_ends_and_several_files(tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    first.write_bytes(gzip.compress("één twee\r\ndrie".encode("utf-16")))
    second.write_bytes("vier\rvijf".encode("utf-16"))
    text = read(Corpus([first, second], "both", "utf-16"))
    assert lines_of(text) == [["één", "twee"], ["drie"], ["vier"], ["vijf"]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"good\n" * 9 + b"caf\xe9\n", "bad, line 10: not utf-8"),
        (b"one\ntwo\0", "bad, line 2"),
        (gzip.compress(b"some words\n" * 99)[:-9], "bad cannot be read"),
    ],
)
def test_damaged_text_is_refused(tmp_path, monkeypatch, content, message):
    monkeypatch.setattr(words, "_CHARACTERS_A_READ", 7)
    (tmp_path / "bad").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read(Corpus([tmp_path / "bad"], "bad"))


@pytest.mark.parametrize("seed", seeds(10))
def test_pairs_match_a_plain_loop_wherever_reads_and_batches_end(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(words, "_CHARACTERS_A_READ", int(rng.integers(1, 200)))
    monkeypatch.setattr(cooccurrence, "_PAIRS_A_BATCH", 40)
    window, vocabulary = int(rng.integers(1, 7)), [f"w{n}" for n in range(9)]
    lines = [rng.integers(12, size=rng.integers(15)) for _ in range(20)]
    expected = np.zeros((9, 9), int)
    for line in lines:
        known = line[line < 9]
        for i, j in np.ndindex(len(known), len(known)):
            expected[known[i], known[j]] += max(window + 1 - abs(i - j), 0) * (i != j)
    text = read(corpora(tmp_path, [[" ".join(f"w{n}" for n in line) for line in lines]])[0])
    assert dict(zip(text.words, text.counts(), strict=True)) == Counter(
        f"w{n}" for line in lines for n in line
    )
    pieces = cooccurrence.thinned(text, vocabulary, np.ones(9), seed, 0)
    triangle = cooccurrence.count_pairs(pieces, 9, window, lambda: None)
    np.testing.assert_array_equal((triangle + triangle.T).toarray(), expected)


def test_frequent_words_are_thinned_by_the_word2vec_rule(tmp_path):
    text = read(corpora(tmp_path, [["the " * 99 + "rare"] * 100])[0])
    keep = cooccurrence.keep_probabilities(np.array([9900, 100]), 0.0099)
    np.testing.assert_allclose(keep, [0.1 + 0.01, 1])
    kept = np.concatenate(list(cooccurrence.thinned(text, ["the", "rare"], keep, 0, 0)))
    assert np.sum(kept == 1) == 100
    assert np.sum(kept == 0) == pytest.approx(0.11 * 9900, rel=0.15)


@pytest.mark.parametrize("seed", seeds(10))
def test_sparse_counts_survive_the_wire_and_multiply(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(1, 700, size=2))
    density = rng.choice([0, 0.001, 0.1])
    dense = (rng.random(shape) < density) * rng.integers(1, 2 ** rng.integers(1, 40) + 1, shape)
    decoded = pair_counts.decode(pair_counts.encode(sp.csr_array(dense)), shape)
    np.testing.assert_array_equal(decoded.toarray(), dense)
    vectors = rng.random((shape[1], 3))
    np.testing.assert_allclose(pair_counts.Bands(decoded).times(vectors), dense @ vectors, 1e-4)


@pytest.mark.parametrize(
    ("field", "values"),
    [
        ("gaps", [2, 2]),
        ("gaps", [0, -1]),
        ("gaps", [0]),
        ("counts", [1.5, 1]),
        ("counts", [-1, 1]),
        ("row_lengths", [9, 0]),
    ],
)
def test_impossible_counts_are_refused(field, values):
    message = pair_counts.encode(sp.csr_array([[1, 0, 2], [0, 0, 0]]))
    getattr(message, field).CopyFrom(codec.encode(np.array(values)))
    with pytest.raises(CorruptError):
        pair_counts.decode(message, (2, 3))
