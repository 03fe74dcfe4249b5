import itertools

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from tests.scenarios import embedding as language
from tests.scenarios.embedding import corpora, task
from tests.support import seeds
from tests.support.clusters import cluster_over, dataset_of, handlers_for, run
from thinwire.embedding.word_vectors import WordVectors
from thinwire.runs.running import execute
from thinwire_common.errors import InputError, RefusedError
from thinwire_coordinator.links.transport import InProcessTransport
from thinwire_coordinator.protocols.embedding import skipgram

PROTOCOLS = ("counts", "iterate")


def topical(seed, words, count, topics=6):
    """Lines on one topic each, with word frequencies after Zipf."""
    rng = np.random.default_rng(seed)
    chances = softmax(2 * rng.normal(size=(topics, words)) - np.log(np.arange(words) + 3), axis=1)
    lines = np.concatenate([rng.choice(words, (count // topics, 10), p=p) for p in chances])
    return [" ".join(f"w{n}" for n in line) for line in rng.permutation(lines)]


def cooccurrences(lines, words, window):
    places, counts = {word: n for n, word in enumerate(words)}, np.zeros((len(words),) * 2)
    for line in lines:
        for (i, a), (j, b) in itertools.combinations(enumerate(line.split()), 2):
            counts[places[a], places[b]] += max(window + 1 - (j - i), 0) / window
    return counts + counts.T


def objective(point, counts):
    """The penalised log-likelihood, its gradient, and the plain log-likelihood."""
    (u, v), masses = np.hsplit(point, 2), counts.sum(axis=1, keepdims=True)
    scores = u @ v.T + np.log(masses.T / masses.sum())
    logs = scores - logsumexp(scores, axis=1, keepdims=True)
    likelihood = np.sum(counts * (logs - np.log(masses.T / masses.sum())))
    residual, penalties = counts - masses * np.exp(logs), skipgram.PENALTY * np.sqrt(masses)
    gradient = np.hstack([residual @ v, residual.T @ u]) - penalties * point
    return likelihood - np.sum(penalties * point**2) / 2, gradient, likelihood


def optimum(counts, k):
    def loss(flat):
        value, gradient, _ = objective(flat.reshape(-1, 2 * k), counts)
        return -value, -gradient.ravel()

    start = np.random.default_rng(0).normal(size=len(counts) * 2 * k) / 10
    return -minimize(loss, start, jac=True, method="L-BFGS-B").fun


def point_of(result):
    return np.hstack([result.arrays["vectors"], result.arrays["contexts"]])


@pytest.mark.parametrize("seed", seeds(2))
@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_the_fit_nears_the_optimum_and_reports_its_likelihood(tmp_path, protocol, seed):
    lines = topical(seed, 60, 900)
    sites = corpora(tmp_path, [lines[:200], lines[200:]])
    result = run(sites, "rows", task(protocol=protocol, window=3), seed)
    counts = cooccurrences(lines, result.labels["words"], 3)
    value, _, likelihood = objective(point_of(result), counts)
    best = optimum(counts, 8)
    assert value >= 0.95 * best
    assert result.run.likelihood_gain == pytest.approx(likelihood / counts.sum(), rel=0.01)
    hasty = run(sites, "rows", task(protocol=protocol, window=3, iterations=1), seed)
    assert objective(point_of(hasty), counts)[0] < 0.95 * best


@pytest.mark.parametrize("seed", seeds(1))
def test_sampled_normalisers_do_as_well_as_exact_ones_despite_rare_phrases(
    tmp_path, monkeypatch, seed
):
    lines = topical(seed, 1500, 3000) + [f"et{n} al{n}" for n in range(60)] * 12
    sites, settings = corpora(tmp_path, [lines]), task(window=2)

    def reached(**constants):
        for name, value in constants.items():
            monkeypatch.setattr(skipgram, name, value)
        result = run(sites, "rows", settings, seed)
        return objective(point_of(result), cooccurrences(lines, result.labels["words"], 2))[0]

    exact = reached(_EXACT_WORDS=10_000)
    # As few draws, for its size, as a large vocabulary gets.
    assert reached(_EXACT_WORDS=0, _DRAWS_BY_FREQUENCY=64) >= 0.9 * exact
    assert reached(_DRAWS_BY_COUNT=0) < 0.9 * exact


@pytest.mark.parametrize("seed", seeds(3))
@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_planted_analogies_are_found(tmp_path, protocol, seed):
    language.check(run(language.thirds(tmp_path, seed), "rows", task(protocol=protocol), seed))


def test_the_model_does_not_depend_on_where_the_text_is_cut(tmp_path):
    lines, settings = topical(0, 80, 300), task(window=4, subsample=0.01, min_count=8)
    whole = run(corpora(tmp_path, [lines]), "rows", settings)
    cut = run(corpora(tmp_path, [lines[:1], [], lines[1:170], lines[170:]]), "rows", settings)
    assert whole.labels == cut.labels
    np.testing.assert_array_equal(point_of(whole), point_of(cut))
    reseeded = run(corpora(tmp_path, [lines]), "rows", settings, seed=1)
    assert not np.array_equal(point_of(whole), point_of(reseeded))


def test_only_iterating_pays_for_each_step(tmp_path):
    sites = corpora(tmp_path, [topical(0, 300, 600), topical(1, 300, 600)])
    counts, iterate = (run(sites, "rows", task(protocol=p, k=20)).run for p in PROTOCOLS)
    assert sum(r.up + r.down for r in counts.rounds if r.name == "fit") == 0
    numbers = 25 * 2 * 4 * iterate.shape[0] * 20
    assert 0.5 < 8 * sum(r.up + r.down for r in iterate.rounds if r.name == "fit") / numbers < 4


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_the_vocabulary_is_global_and_omissions_are_reported(tmp_path, protocol):
    extra = ["spread a1", "alone", "alone", "x" * 101, "x" * 101]
    sites = corpora(tmp_path, [[*language.sentences(), *extra, "once a1"], ["spread a1"], []])
    result = run(sites, "rows", task(min_count=2, protocol=protocol))
    assert result.labels["words"][-2:] == ["alone", "spread"]
    assert "over 100 characters" in result.run.notes[0]
    assert "zero vectors" in result.run.notes[1]
    with pytest.raises(InputError, match="'alone' had too few neighbours"):
        WordVectors(result).nearest("alone", 1)
    assert "alone" not in dict(WordVectors(result).nearest("a1", 99))
    capped = run(sites, "rows", task(max_words=8, window=2, protocol=protocol))
    assert len(capped.labels["words"]) == 8
    assert "kept the 8 most frequent of 27" in capped.run.notes[1]


def test_text_without_structure_is_called_so(tmp_path):
    lines = [" ".join(line) for line in np.random.default_rng(0).choice(list("abcde"), (999, 9))]
    assert "no better than" in run(corpora(tmp_path, [lines]), "rows", task()).run.notes[-1]


@pytest.mark.parametrize(
    ("lines", "changes", "message"),
    [
        ([], {}, "the text has 0 words"),
        (["a b a"], {"min_count": 2}, "--min-count"),
        (["a", "b"], {}, "share a line"),
        (["a b"], {"k": 0}, "k must be between 1 and 1,024"),
        (["a b"], {"window": 101}, "window must be"),
        (["a b"], {"subsample": float("nan")}, "subsample must be"),
        (["a b"], {"protocol": "fss"}, "counts or iterate"),
    ],
)
def test_bad_requests(tmp_path, lines, changes, message):
    with pytest.raises(InputError, match=message):
        run(corpora(tmp_path, [lines]), "rows", task(**changes))


def test_a_matrix_a_withholding_site_and_changed_text_are_refused(tmp_path):
    sites = language.thirds(tmp_path)
    with pytest.raises(InputError, match="site2 holds a matrix"):
        run([sites[0], np.eye(3)], "rows", task())
    with pytest.raises(RefusedError, match="every word"):
        run(sites, "rows", task(), withholds_raw=True)
    with dataset_of(sites) as dataset:
        sites[1].paths[0].write_text("other words")
        with pytest.raises(InputError, match=r"site2\.txt has changed"):
            execute(dataset, task())


def test_every_server_keeps_the_vectors(tmp_path):
    handlers = handlers_for(language.thirds(tmp_path), keeper=(models := []).append)
    with cluster_over(map(InProcessTransport, handlers)) as cluster:
        result = execute(cluster.dataset("data"), task())
    assert len(models) == len(handlers)
    for kept in models:
        np.testing.assert_array_equal(kept.arrays["vectors"], result.arrays["vectors"])
        assert kept.labels["words"] == result.labels["words"]
