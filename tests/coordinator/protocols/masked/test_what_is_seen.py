"""Everything that the coordinator receives in a masked run."""

import itertools

import numpy as np
import pytest
from scipy import stats

from tests.support.clusters import cluster_over, handlers_for
from tests.support.masks import spectrum
from tests.support.recording import Recording, in_the_clear, rounds_of
from thinwire.runs.running import execute
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_common.v1.matrix_pb2 import Matrix
from thinwire_common.wire.masks import keys, rotation, words

SITES = 4
WHOLE = spectrum(320, 200, decay=0.9)
WHOLE[:80, ::2] = 0  # so that one dealing gives a site a shard unlike the others
# The keys are random, so a sound run fails a test of uniformity with this probability.
FALSE_ALARM = 1e-9


def record(whole, partition="rows", masked=True, **fields):
    """For each step, its masking and all the sites' replies."""
    pieces = np.split(whole, SITES, axis=partition == "columns")
    pieces = [whole / SITES] * SITES if partition == "sum" else pieces
    wires = [Recording(handler) for handler in handlers_for(pieces)]
    task = LowRankTask(**{"centre": True, "k": 3, "eps": 0.01, "angle": 1} | fields)
    with cluster_over(wires) as cluster:
        execute(cluster.dataset("data", partition), task, note=lambda _: None, masked=masked)
    return rounds_of(wires)


def subset_sums(rounds, subset):
    """Every masked word of the subset's sum, as a uniform number in [0, 1) if it is uniform."""
    rng, found = np.random.default_rng(0), {"words": [], "checksums": [], "norms": []}
    for masking, replies in rounds:
        for index, form in enumerate(masking.forms):
            own = [replies[site].matrices[index] for site in subset]
            if form.norm_only or form.is_wide:
                total = sum(int.from_bytes(term.masked.words, "little") for term in own)
                data = total.to_bytes(10_000, "little")[: len(own[0].masked.words)]
                found["norms"].append((np.frombuffer(data, np.uint8) + rng.random(len(data))) / 256)
                continue
            bits = np.broadcast_to(np.frombuffer(form.bits, np.uint8), own[0].rows)
            bits, width = bits[bits > 0], own[0].columns
            width = rotation.rotated_length(width) if form.rotation_seed else width
            total = sum(words.unpack(term.masked.words, bits, width) for term in own)
            spread = words.centred(total, bits) + rng.random(total.shape)
            found["words"].append((spread / 2.0 ** bits[:, None]).ravel() + 0.5)
            checksums = map(sum, zip(*(term.masked.checksums for term in own), strict=True))
            found["checksums"].append([own % words.CHECKSUM_PRIME / 2**64 for own in checksums])
    return {kind: np.concatenate(parts) for kind, parts in found.items()}


def is_uniform(numbers):
    return stats.kstest(numbers, "uniform").pvalue > FALSE_ALARM


def proper_subsets():
    return [own for size in range(1, SITES) for own in itertools.combinations(range(SITES), size)]


@pytest.mark.parametrize(
    ("partition", "fields"),
    [("rows", {"scale": True}), ("columns", {}), ("sum", {}), ("sum", {"angle": 0})],
)
def test_each_site_and_each_proper_subset_is_uniform(partition, fields):
    rounds = record(WHOLE, partition, **fields)
    for subset in proper_subsets():
        assert all(map(is_uniform, subset_sums(rounds, subset).values())), subset
    assert not is_uniform(subset_sums(rounds, range(SITES))["words"])
    for _, replies in rounds:
        for reply in replies:
            assert all(m.kind == Matrix.KIND_MASKED for m in getattr(reply, "matrices", ()))


def test_without_the_masks_no_subset_is_uniform(monkeypatch):
    monkeypatch.setattr(keys.PairSecrets, "masks", lambda *_: lambda _: iter(()))
    rounds = record(WHOLE)
    for subset in proper_subsets():
        found = subset_sums(rounds, subset)
        assert not is_uniform(found["words"]) and not is_uniform(found["norms"])


@pytest.mark.parametrize("fields", [{}, {"scale": True}, {"centre": False, "eps": 0}])
def test_nothing_in_the_clear_depends_on_which_site_has_which_rows(fields):
    dealings = WHOLE, np.random.default_rng(1).permutation(WHOLE)
    one, other = (in_the_clear(record(whole, **fields)) for whole in dealings)
    assert one == other


def test_in_an_open_run_it_does():
    dealings = WHOLE, np.random.default_rng(1).permutation(WHOLE)
    one, other = (in_the_clear(record(whole, masked=False)) for whole in dealings)
    differing = {name.removeprefix("thinwire.v1.") for _, name, _ in one ^ other}
    assert {
        "Description.fingerprint",
        "Description.shipping_bytes",
        "Matrices.matrices",
    } < differing
