"""`angle` and `start` together with the other choices of a run."""

import warnings

import numpy as np
import pandas as pd
import pytest

from tests.support import genotypes
from tests.support.matrices import Oracle, spread, with_spectrum
from thinwire import PCA, InputError, Shards

every_partition = pytest.mark.parametrize("partition", ["rows", "columns", "sum"])


def decaying(seed=0, n=1500, d=160):
    return with_spectrum(np.random.default_rng(seed), n, d, np.arange(1, d + 1) ** -0.4)


def sites(matrix, partition="rows", count=4):
    return Shards(spread(matrix, partition, count), partition)


def worst_angle(model, matrix, scale=False):
    oracle = Oracle(matrix, model.n_components_, centre=True, scale=scale)
    return oracle.angles(model.components_).max()


@every_partition
@pytest.mark.parametrize("angle", [5, 0.01])
def test_the_angle_asked_is_met(partition, angle):
    model = PCA(5, angle=angle).fit(sites(decaying(), partition))
    assert model.run_.angle_reached
    assert worst_angle(model, decaying()) <= angle


@every_partition
def test_with_scaling(partition):
    matrix = decaying() * np.logspace(-3, 3, 160)
    model = PCA(3, angle=1, scale=True).fit(sites(matrix, partition))
    assert model.run_.angle_reached
    assert worst_angle(model, matrix, scale=True) <= 1


@pytest.mark.parametrize(
    "settings", [{"protocol": "fss"}, {"protocol": "power"}, {"certify": True}]
)
def test_another_protocols_answer_is_refined(settings):
    model = PCA(5, angle=0.5, **settings).fit(sites(decaying()))
    assert worst_angle(model, decaying()) <= 0.5
    assert not settings.get("certify") or model.run_.ratio_bound <= 1.01


@every_partition
def test_a_budget_that_is_too_small_says_so(partition):
    shards = sites(decaying(), partition)
    budget = PCA(5, angle=0.01).fit(shards).run_.bytes.total // 2
    with warnings.catch_warnings(action="ignore"):
        model = PCA(5, angle=0.01, max_bytes=budget).fit(shards)
    assert model.run_.bytes.total <= budget
    assert model.run_.angle_reached is False
    assert max(model.run_.component_angles) >= worst_angle(model, decaying()) / 2


def test_a_fraction_of_the_variance():
    values = Oracle(decaying(), 1, centre=True).values ** 2
    model = PCA(0.3, angle=1).fit(sites(decaying()))
    assert model.n_components_ == 1 + np.searchsorted(np.cumsum(values) / values.sum(), 0.3)
    assert worst_angle(model, decaying()) <= 1


@every_partition
def test_many_sites(partition):
    assert worst_angle(PCA(3, angle=1).fit(sites(decaying(), partition, 32)), decaying()) <= 1


def test_a_rough_default_warns_unless_an_accuracy_was_chosen():
    shards = sites(with_spectrum(np.random.default_rng(0), 900, 200, 0.995 ** np.arange(200)))
    with pytest.warns(UserWarning, match="may be .* from the true one.*angle="):
        PCA(5).fit(shards)
    with warnings.catch_warnings(action="error"):
        PCA(5, eps=0.02).fit(shards)


@pytest.mark.parametrize("angle", [0, -1, 91, np.nan, "1", True])
def test_a_senseless_angle_is_refused(angle):
    with pytest.raises(InputError, match="the angle must be"):
        PCA(2, angle=angle).fit(sites(decaying()))


@every_partition
def test_a_start_keeps_its_signs_and_matches_columns_by_name(partition, tmp_path):
    names = [f"c{number}" for number in range(160)]
    earlier = PCA(4, angle=1).fit(pd.DataFrame(-decaying()[:1450], columns=names).iloc[:, :2:-1])
    earlier.save(tmp_path / "earlier.npz")
    with np.load(tmp_path / "earlier.npz") as saved:
        members = dict(saved)
    members["components"] *= [[1], [-1], [-1], [1]]
    np.savez(tmp_path / "earlier.npz", **members)
    frame = pd.DataFrame(decaying(), columns=names)
    pieces = {
        "rows": [frame[:700], frame[700:]],
        "columns": [frame.iloc[:, :90], frame.iloc[:, 90:]],
        "sum": [frame / 4, frame * 0.75],
    }[partition]
    model = PCA(4, angle=1, start=tmp_path / "earlier.npz").fit(Shards(pieces, partition))
    assert worst_angle(model, decaying()) <= 1
    assert np.vecdot(model.components_[:, :2:-1], members["components"]).min() > 0.9


@every_partition
def test_a_start_that_lacks_the_top_component_does_not_hide_it(partition):
    matrix = np.zeros((1500, 161))
    matrix[:, :160] = decaying()
    earlier = PCA(4, angle=0.01).fit(matrix)
    # Uncorrelated with the old columns, so the old components are still exact eigenvectors.
    known = np.column_stack([matrix[:, :160], np.ones(1500), np.arange(1500) % 7])
    matrix[:, 160] = 0.65 * np.linalg.qr(known)[0][:, -1]
    model = PCA(4, angle=1, start=earlier).fit(sites(matrix, partition))
    assert np.abs(model.components_[:, 160]).max() > 0.99
    assert worst_angle(model, matrix) <= 1


def test_a_start_passes_on_its_angle_unless_an_accuracy_is_chosen():
    earlier = PCA(4, angle=0.5).fit(sites(decaying()[:1400]))
    model = PCA(4, start=earlier).fit(sites(decaying()))
    assert model.run_.angle == 0.5
    assert worst_angle(model, decaying()) <= 0.5
    assert PCA(4, start=earlier, eps=0.1).fit(sites(decaying())).run_.angle is None


def test_a_start_that_counts_the_other_alleles_keeps_the_signs_of_the_scores(tmp_path):
    copies, variants = genotypes.simulate()
    turned = genotypes.swapped(copies, variants, np.ones(len(variants), bool))
    before = Shards([genotypes.write_bed(tmp_path / "before.bed", copies, variants)])
    after = Shards([genotypes.write_bed(tmp_path / "after.bed", *turned)])
    earlier = PCA(2).fit(before)
    model = PCA(2, start=earlier).fit(after)
    assert np.vecdot(model.components_, earlier.components_).max() < -0.999
