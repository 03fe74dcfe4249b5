import cloudpickle
import numpy as np
import pytest
from sklearn.linear_model import Ridge, RidgeClassifier

from tests.support import seeds
from tests.support.clusters import dataset_of
from thinwire import CRAFTMaps, InputError, KernelPCA, KernelRidge, KernelRidgeClassifier, Shards
from thinwire_common.errors import RefusedError
from thinwire_coordinator.protocols.kernels.classes import agree, codewords
from thinwire_data import mapped
from thinwire_data.sums.features import fold_of
from thinwire_data.table import Table

RNG = np.random.default_rng(0)
ROWS = RNG.standard_normal((240, 4))
TARGET = ROWS[:, 0] * ROWS[:, 1] + ROWS[:, 2] + 0.5 * RNG.standard_normal(240)
CLASSES = np.array(["ne", "nw", "se", "sw"])[2 * (ROWS[:, 0] < 0) + (ROWS[:, 1] < 0)]
FEATURES = CRAFTMaps(24, degree=3).fit_transform(ROWS)


def fit(model, rows, target, cuts=(0, 1, 100)):
    return model.fit(Shards(np.split(rows, cuts)), np.split(target, cuts))


def tables(target, rows=ROWS):
    parts = zip(np.split(rows, 2), np.split(np.asarray(target), 2), strict=True)
    return [Table(own, "file", target=list(map(str, y.tolist()))) for own, y in parts]


@pytest.mark.parametrize("offset", [0, 1e9])
def test_regression_is_ridge_on_the_features(offset, monkeypatch):
    monkeypatch.setattr(mapped, "_BLOCK_ENTRIES", 1000)
    model = fit(KernelRidge(24, degree=3, penalty=2.0, folds=3), ROWS, TARGET + offset)
    exact = Ridge(2.0).fit(FEATURES, TARGET)
    np.testing.assert_allclose(model.predict(ROWS) - offset, exact.predict(FEATURES), atol=1e-5)


class SentAway:
    """A source whose work is pickled, as for a Dask worker."""

    shape, dtype = ROWS.shape, ROWS.dtype

    def map_blocks(self, work):
        work = cloudpickle.loads(cloudpickle.dumps(work))
        return (work(ROWS[start : start + 100], start) for start in (0, 100, 200))


@pytest.mark.parametrize(
    "model",
    [
        KernelRidge(24, degree=3, scale=True, penalty=[1, 10]),
        KernelPCA(2, size=24, eps=0),
        KernelPCA(2, kernel="rbf", method="leverage"),
        KernelPCA(2, kernel="rbf", method="srft"),
    ],
)
def test_blocks_worked_on_elsewhere_give_the_same_model(model, monkeypatch):
    monkeypatch.setattr(mapped, "_BLOCK_ENTRIES", 1000)
    apply, target = getattr(model, "predict", None) or model.transform, list(map(str, TARGET))
    answers = []
    for matrix in (ROWS, SentAway()):
        model.fit(Shards([Table(matrix, "rows", target=target)]))
        answers.append(apply(ROWS))
    np.testing.assert_allclose(*answers, atol=1e-5)


def test_cross_validation_from_sums_is_cross_validation():
    penalties, folds = [0.01, 10, 1e4], fold_of(np.arange(240), 5, 0)
    errors = np.zeros(3)
    for index, penalty in enumerate(penalties):
        for held in folds == np.arange(5)[:, None]:
            exact = Ridge(penalty).fit(FEATURES[~held], TARGET[~held])
            errors[index] += np.sum((exact.predict(FEATURES[held]) - TARGET[held]) ** 2) / 240
    model = fit(KernelRidge(24, degree=3, penalty=penalties), ROWS, TARGET)
    np.testing.assert_allclose(model.run_.validation_errors, errors, rtol=1e-5)
    assert model.penalty_ == penalties[errors.argmin()]


def test_generalised_cross_validation_follows_its_formula():
    centred = FEATURES - FEATURES.mean(axis=0)
    hat = 1 / 240 + centred @ np.linalg.solve(centred.T @ centred + 3 * np.eye(24), centred.T)
    expected = np.mean((TARGET - hat @ TARGET) ** 2) / (1 - np.trace(hat) / 240) ** 2
    model = fit(KernelRidge(24, degree=3, penalty=3), ROWS, TARGET)
    assert (model.run_.folds, model.run_.validation_error) == (1, pytest.approx(expected, 1e-5))


@pytest.mark.parametrize("folds", [1, 5])
def test_the_chosen_penalty_does_not_fit_noise_with_more_features_than_rows(folds):
    rows = np.random.default_rng(1).standard_normal((460, 10))
    target = rows[:, 0] + np.random.default_rng(2).standard_normal(460)
    model = KernelRidge(128, degree=3, gamma=0.1, folds=folds).fit(rows[:60], target[:60])
    errors = [
        np.mean((model.predict(rows[s]) - target[s]) ** 2) for s in (slice(60), slice(60, 460))
    ]
    assert errors[0] > 0.1
    assert errors[1] < target.var()


def test_bytes_do_not_grow_with_the_rows():
    model = KernelRidge(24, degree=3)
    few = fit(model, ROWS, TARGET, []).run_.bytes.total
    many = fit(model, np.tile(ROWS, (20, 1)), np.tile(TARGET, 20), []).run_.bytes.total
    assert many < 1.1 * few
    width = 24 + ROWS.shape[1] + 1
    leverage_probes = 16 * 8 * 25
    assert many < 5 * (4 * width**2 / 2 + 24 * width) + 1000 + leverage_probes


def test_sites_may_each_hold_other_classes():
    order = np.argsort(CLASSES, kind="stable")
    model = fit(KernelRidgeClassifier(24, degree=3, penalty=1), ROWS[order], CLASSES[order])
    exact = RidgeClassifier(1).fit(FEATURES, CLASSES)
    assert model.classes_.tolist() == ["ne", "nw", "se", "sw"]
    np.testing.assert_array_equal(model.predict(ROWS), exact.predict(FEATURES))


def test_numeric_classes_go_by_value_and_codes_by_spelling():
    names, places = agree([["1", "10", "2"], ["1.0", "2", "2.0"]])
    assert (names, [p.tolist() for p in places]) == (["1", "2", "10"], [[0, 2, 1], [0, 1, 1]])
    assert agree([["007", "7"], ["9007199254740993", "9007199254740992"]])[0][:2] == ["007", "7"]
    assert len(agree([["9007199254740993", "9007199254740992"]])[0]) == 2
    texts = np.where(ROWS[:, 0] > 0, "1", "0").astype(object)
    mixed = texts.copy()
    mixed[::3] += ".0"
    one, other = (KernelRidgeClassifier(8).fit(Shards(tables(t))) for t in (texts, mixed))
    np.testing.assert_allclose(one.coef_, other.coef_, atol=1e-5)


@pytest.mark.parametrize("seed", seeds(5))
def test_codewords_are_distinct_at_any_length_and_equidistant_by_default(seed):
    count = int(np.random.default_rng(seed).integers(2, 200))
    for bits in ((count - 1).bit_length(), 200):
        code = codewords(count, bits, seed)
        assert np.unique(code, axis=0).shape == (count, bits)
    code = codewords(count, 0, seed)
    assert set((code @ code.T)[~np.eye(count, dtype=bool)]) == {-1}


@pytest.mark.parametrize(
    ("model", "pieces", "message"),
    [
        (KernelRidge(8), [ROWS], "has no target; name its column with target="),
        (
            KernelRidge(8),
            tables(CLASSES),
            "row 1: the target '..' is not a number.*KernelRidgeClassifier",
        ),
        (KernelRidge(8), tables([1, np.inf], ROWS[:2]), "the target 'inf' is not a number"),
        (KernelRidge(8, penalty=-1), tables(TARGET), "penalty must be finite and at least 0"),
        (KernelRidge(8, folds=3), tables([1, 2], ROWS[:2]), "at least 3 rows"),
        (KernelRidge(100_000), tables(TARGET), "size of 5 Hessians"),
        (KernelRidgeClassifier(8), tables(["a"] * 240), "one class, 'a'"),
        (KernelRidgeClassifier(8, code_bits=1), tables(CLASSES), "at least 2 bits"),
    ],
)
def test_bad_requests_are_refused(model, pieces, message):
    with pytest.raises(InputError, match=message):
        model.fit(Shards(pieces))


def test_constant_rows_give_the_mean():
    model = KernelRidge(8, scale=True).fit(np.full((10, 2), 0.1), np.arange(10))
    np.testing.assert_allclose(model.predict(ROWS[:3, :2]), 4.5)


def test_a_site_that_withholds_raw_data_sends_no_sum_of_too_few_rows():
    with dataset_of(tables(TARGET), withholds_raw=True) as data:
        assert [KernelRidge(size).fit(data).run_.folds for size in (8, 64)] == [5, 1]
        with pytest.raises(RefusedError, match="no more rows than its 120 features"):
            KernelRidge(120).fit(data)
    with dataset_of(tables(["rare", *CLASSES[1:]]), withholds_raw=True) as data:
        with pytest.raises(RefusedError, match="alone in its class"):
            KernelRidgeClassifier(8, folds=1).fit(data)
        with pytest.raises(InputError, match="the target is not a number"):
            KernelRidge(8).fit(data)
