"""Counts as a matrix of servers by keys, rows for correlations, and brute force for both."""

import itertools
import math

import numpy as np

from thinwire_data.table import Table


def skewed(servers, keys):
    """Zipf totals, dealt to the servers in shares that differ from key to key."""
    rng = np.random.default_rng(1)
    totals = rng.permutation(10 * keys // np.arange(1, keys + 1) ** 0.7).astype(np.int64)
    return rng.multinomial(totals, rng.dirichlet(np.full(servers, 0.5), keys)).T.copy()


def uniform(servers, keys):
    return np.random.default_rng(2).integers(0, 10, (servers, keys))


def disjoint(servers, keys):
    counts = np.zeros((servers, keys), np.int64)
    counts[np.arange(keys) % servers, np.arange(keys)] = np.random.default_rng(3).integers(
        1, 4, keys
    )
    return counts


def one_spread(servers, keys, power):
    """Disjoint, but for one key with a fifth of the moment: the sampler's hardest input."""
    counts = disjoint(servers, keys).astype(np.float64)
    counts[:, 0] = (moment(counts, power) / 4) ** (1 / power) / servers
    return counts


def counts_of(kind, servers, keys, power):
    if kind == "one-spread":
        return one_spread(servers, keys, power)
    return {"skewed": skewed, "uniform": uniform, "disjoint": disjoint}[kind](servers, keys)


KINDS = ("skewed", "uniform", "disjoint", "one-spread")


def moment(counts, power):
    return float((counts.sum(axis=0).astype(np.float64) ** power).sum())


def keyed_tables(counts):
    """Each site lists only its own keys, in no order."""
    tables = []
    for site, own in enumerate(counts):
        held = np.random.default_rng(site).permutation(np.flatnonzero(own))
        labels = [f"clé {key}" for key in held]
        tables.append(Table(own[held, None], f"site{site + 1}", ["count"], labels, is_log=True))
    return tables


def documents(servers, rows, terms):
    """Term frequencies, with a few common terms and many rare ones."""
    rng = np.random.default_rng(4)
    return list(rng.poisson(2 / np.arange(1, terms + 1) ** 0.7, (servers, rows, terms)))


def graph(servers, left, right):
    """Each site's left vertices as rows of a bipartite graph's adjacency matrix."""
    return list((np.random.default_rng(5).random((servers, left, right)) < 0.15).astype(np.int8))


def events(servers, times, kinds):
    """Intensities over time. The first four kinds of event come in bursts together."""
    rng = np.random.default_rng(6)
    happens = rng.random((servers, times, kinds)) < 0.2
    happens[:, :, :4] |= rng.random((servers, times, 1)) < 0.1
    return list(happens * rng.uniform(0.5, 2, happens.shape))


def tuple_counts(pieces, k, combine):
    rows = np.vstack(pieces).astype(np.float64)
    g = {"product": np.prod}.get(combine) or getattr(np, combine)
    sets = itertools.combinations(range(rows.shape[1]), k)
    return np.array([g(rows[:, columns], axis=1).sum() for columns in sets], np.float64)


def examples(servers=4):
    """The worked examples: each site's rows, the arguments of `correlations`, and the truth."""
    texts, edges, series = (
        documents(servers, 50, 30),
        graph(servers, 40, 40),
        events(servers, 80, 24),
    )

    def choose(counts, size):
        return float(sum(math.comb(int(count), size) for count in counts))

    return {
        "term triples, P = 2": (
            texts,
            {"k": 3, "combine": "all", "power": 2},
            float((tuple_counts(texts, 3, "all") ** 2).sum()),
        ),
        "term triples, P = 3": (
            texts,
            {"k": 3, "combine": "all", "power": 3},
            float((tuple_counts(texts, 3, "all") ** 3).sum()),
        ),
        "subgraphs K(2,3)": (
            edges,
            {"k": 3, "combine": "all", "function": "binomial:2"},
            choose(tuple_counts(edges, 3, "all"), 2),
        ),
        "3 events together at 3 times": (
            series,
            {"k": 3, "combine": "all", "function": "binomial:3"},
            choose(tuple_counts(series, 3, "all"), 3),
        ),
        "joint intensity of 3 events, P = 2": (
            series,
            {"k": 3, "combine": "min", "power": 2},
            float((tuple_counts(series, 3, "min") ** 2).sum()),
        ),
    }
