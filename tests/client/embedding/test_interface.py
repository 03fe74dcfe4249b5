import gzip
from pathlib import Path

import numpy as np
import pytest
from scipy.special import rel_entr, softmax
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import RidgeClassifier
from sklearn.pipeline import make_pipeline

import thinwire
from tests.scenarios import embedding as language
from tests.support import FIXTURES
from tests.support.command import thinwire as command
from thinwire import InputError, Shards, WordEmbedding

SETTINGS = {"n_components": 8, "window": 1, "subsample": 0.0}
FIXTURE = FIXTURES / "embed-v1.npz"


@pytest.fixture(scope="module")
def model():
    lines = language.sentences()
    pieces = [lines[:700], [line.split() for line in lines[700:]]]
    return WordEmbedding(**SETTINGS).fit(Shards(pieces))


@pytest.fixture
def saved(model, tmp_path):
    model.save(tmp_path / "model.npz")
    return tmp_path / "model.npz"


def test_nearest_words_are_ranked_by_cosine(model):
    unit = model.vectors_ / np.linalg.norm(model.vectors_, axis=1, keepdims=True)
    cosines = dict(zip(model.words_, unit @ unit[model.words_.index("a1b2")], strict=True))
    del cosines["a1b2"]
    answers = model.nearest("A1B2", top=99)
    assert dict(answers) == pytest.approx(cosines, abs=1e-6)
    assert all("a1" in word or "b2" in word for word, _ in answers[:6])


@pytest.mark.parametrize("rule", ["additive", "nonlinear"])
def test_composition_finds_the_word_with_both_meanings(rule):
    """Here "a1" and "a1b2" never meet, but have the contexts of trait a1 in common."""
    lines = []
    for a, b in np.ndindex(4, 4):
        lines += [f"a{a}b{b} x{a}y{b}"] * 60 + [f"a{a} x{a}y{b}", f"b{b} x{a}y{b}"] * 60
    fitted = WordEmbedding(**SETTINGS).fit(lines)
    for a, b in np.ndindex(4, 4):
        assert fitted.compose(f"a{a} b{b}", rule)[0][0] == f"a{a}b{b}"


def test_the_nonlinear_rule_is_the_divergence_from_bayes_rule(model, saved):
    arrays = np.load(saved)
    given = softmax(arrays["vectors"] @ arrays["contexts"].T + arrays["biases"], axis=1)
    asked = ["a1b2", "a1b3", "b0"]
    joint = given[[model.words_.index(word) for word in asked]].prod(axis=0)
    joint /= np.exp(arrays["biases"]) ** 2
    divergences = rel_entr(joint / joint.sum(), given).sum(axis=1)
    expected = {w: d for w, d in zip(model.words_, divergences, strict=True) if w not in asked}
    answers = model.compose(asked, "nonlinear", top=99)
    assert dict(answers) == pytest.approx(expected, abs=1e-4)
    assert answers == sorted(answers, key=lambda answer: answer[1])


def test_transform_adds_the_known_words(model):
    a, b = (model.vectors_[model.words_.index(word)] for word in ("a1", "b2"))
    rows = model.transform(["A1, unknown b2 a1!", ["b2"], ""])
    np.testing.assert_array_equal(rows, [2 * a + b, b, 0 * a])


def test_it_feeds_a_scikit_learn_pipeline():
    lines = language.sentences()
    labels = [line[:2] for line in lines]
    pipeline = clone(make_pipeline(WordEmbedding(**SETTINGS), RidgeClassifier()))
    with pytest.raises(NotFittedError):
        pipeline[0].nearest("a1")
    assert pipeline.fit(iter(lines), labels).predict(["a2 a2b1 b1"]).tolist() == ["a2"]
    assert len(pipeline[0].get_feature_names_out()) == 8


def test_a_saved_model_answers_alike(model, saved):
    loaded = thinwire.load(saved)
    assert loaded.get_params() == model.get_params()
    assert loaded.run_ == model.run_
    assert loaded.compose("a1 b1", "nonlinear") == model.compose("a1 b1", "nonlinear")


def test_the_first_file_format_still_loads():
    old = thinwire.load(FIXTURE)
    assert old.analogy("a0b0", "a0b1", "a1b0")[0][0] == "a1b1"
    assert old.compose(["a0b1"], "nonlinear")[0][1] > 0


def test_gensim_reads_the_vectors_and_agrees(model, tmp_path):
    models = pytest.importorskip("gensim.models")
    model.save_word2vec(tmp_path / "vectors.txt")
    theirs = models.KeyedVectors.load_word2vec_format(tmp_path / "vectors.txt")
    assert theirs.index_to_key == model.words_
    np.testing.assert_array_equal(theirs.vectors, model.vectors_)
    expected = theirs.most_similar(["a0b1", "a1b0"], ["a0b0"], topn=99)
    answers = model.analogy("a0b0", "a0b1", "a1b0", top=99)
    assert dict(answers) == pytest.approx(dict(expected), abs=1e-5)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda model: model.nearest("zebra"), "'zebra' is not among the model's 24 words"),
        (lambda model: model.nearest("a1", top=0), "top must be"),
        (lambda model: model.compose([]), "at least one word"),
        (lambda model: model.compose("a1", "product"), "additive or nonlinear"),
        (lambda model: model.transform("a1 b1"), "list of documents"),
        (lambda _: WordEmbedding(-1).fit(["a b"]), "n_components cannot be -1"),
        (lambda _: WordEmbedding().fit(["a b", 3]), "document 2"),
        (lambda _: WordEmbedding().fit(np.eye(3)), "not a table"),
        (lambda _: WordEmbedding().fit(Shards([["a b"]], "sum")), "partition is rows"),
    ],
)
def test_mistakes(model, mistake, message):
    with pytest.raises(InputError, match=message):
        mistake(model)


@pytest.mark.parametrize("name", ["contexts", "words", "log_normalisers"])
def test_a_model_whose_parts_disagree_is_refused(saved, name):
    members = dict(np.load(saved))
    np.savez(saved, **members | {name: members[name][1:]})
    finished = command("words", saved, "nearest", "a1")
    assert finished.status == 2
    assert "model.npz: the model's" in finished.err


def test_files_through_the_command_and_the_class(model, tmp_path):
    lines = [f"{line}\n" for line in language.sentences()]
    files = [tmp_path / "one.txt", tmp_path / "two.txt.gz"]
    files[0].write_text("".join(lines[:900]))
    files[1].write_bytes(gzip.compress("".join(lines[900:]).encode()))
    out, text = tmp_path / "model.npz", tmp_path / "vectors.txt"
    flags = ["-k", 8, "--window", 1, "--subsample", 0, "--out", out, "--word2vec", text]
    finished = command("embed", *files, *flags)
    assert "24 vectors of dimension 8, from 6,000 words on 2 servers" in finished.out
    np.testing.assert_array_equal(np.load(out)["vectors"], model.vectors_)
    np.testing.assert_array_equal(np.loadtxt(text, skiprows=1, usecols=range(1, 9)), model.vectors_)
    assert WordEmbedding(**SETTINGS).fit(Shards(files)).nearest("a1") == model.nearest("a1")


def test_the_query_commands(model, saved, tmp_path):
    answers = command("words", saved, "analogy", "a0b0", "a0b1", "a1b0", "--json").json["answers"]
    assert [(a["word"], a["cosine"]) for a in answers] == model.analogy("a0b0", "a0b1", "a1b0")
    flags = ["--rule", "nonlinear", "--top", 1, "--json"]
    [answer] = command("words", saved, "compose", "a1", "b1", *flags).json["answers"]
    assert (answer["word"], answer["divergence"]) == model.compose("a1 b1", "nonlinear")[0]
    assert model.nearest("a1")[0][0] in command("words", saved, "nearest", "a1").out
    assert command("words", saved, "export", tmp_path / "vectors.txt").status == 0
    assert (tmp_path / "vectors.txt").read_text().startswith("24 8\n")


def test_no_output_overwrites_an_input(saved, tmp_path):
    text = tmp_path / "text.txt"
    text.write_text("some words")
    for arguments in (["embed", text, "--word2vec", text], ["words", saved, "export", saved]):
        finished = command(*arguments)
        assert (finished.status, "would overwrite" in finished.err) == (2, True)
    assert text.read_text() == "some words"


@pytest.mark.parametrize("form", [str, Path])
def test_names_of_files_are_not_taken_for_documents(form, tmp_path):
    paths = [tmp_path / "one.txt", tmp_path / "two.txt"]
    for path in paths:
        path.write_text("some words")
    with pytest.raises(InputError, match="Shards"):
        WordEmbedding(2, min_count=1).fit(list(map(form, paths)))
