import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.utils.estimator_checks import check_estimator

import thinwire as tw
from tests.support import FIXTURES
from tests.support.clusters import cluster_over, handlers_for
from tests.support.command import thinwire
from thinwire.cli import main
from thinwire_coordinator.links.transport import InProcessTransport

ROWS = np.sin(np.arange(180.0).reshape(60, 3) ** 2) * [1, 2, 30]
FRAME = pd.DataFrame(ROWS, columns=["a", "b", "c"])
NUMBERS = ROWS[:, 0] * ROWS[:, 1]
NAMES = np.where(ROWS[:, 0] > 0, "=up", "down, left")
MODELS = {
    "spsd": (tw.SPSDSketch(2), FRAME.cov(), None),
    "spsd-kernel": (tw.SPSDSketch(2, kernel="rbf", sketch="srft", scale=True), FRAME, None),
    "kernel-pca-landmarks": (tw.KernelPCA(2, method="uniform", unit_rows=True), FRAME, None),
    "kernel-pca-features": (tw.KernelPCA(2, method="tensorsketch", size=12), FRAME, None),
    "features": (tw.CRAFTMaps(5, up="tensorsketch", up_size=12, degree=3), FRAME, None),
    "ridge": (tw.KernelRidge(12, scale=True), FRAME, NUMBERS),
    "ridge-classes": (tw.KernelRidgeClassifier(12, features="kar-karnick"), FRAME, NUMBERS > 0),
}


def apply(model, rows):
    names = ("decision_function", "predict", "transform")
    return next(getattr(model, name) for name in names if hasattr(model, name))(rows)


@pytest.mark.parametrize("name", MODELS)
def test_a_saved_model_is_the_same_model(name, tmp_path):
    model, data, y = MODELS[name]
    model = clone(model).fit(data, y)
    model.save(tmp_path / "model.npz")
    loaded, expected = tw.load(tmp_path / "model.npz"), apply(model, FRAME)
    assert type(loaded) is type(model)
    np.testing.assert_allclose(apply(loaded, FRAME[["c", "a", "b"]]), expected, atol=1e-9)
    np.testing.assert_allclose(apply(clone(loaded).fit(data, y), FRAME), expected, atol=1e-4)
    if name == "ridge-classes":
        assert loaded.predict(FRAME).dtype == bool


@pytest.mark.parametrize("name", MODELS)
def test_models_of_format_1_still_give_their_answers(name):
    """A model holds only the seed of its features, so this also pins every feature map."""
    model = tw.load(FIXTURES / "kernels-v1" / f"{name}.npz")
    expected = np.load(FIXTURES / "kernels-v1" / "answers.npz")[name]
    np.testing.assert_allclose(apply(model, FRAME[:4]), expected, rtol=1e-7)


@pytest.mark.parametrize("member", ["weights", "input_mean", "intercept"])
def test_a_damaged_model_is_refused(member, tmp_path):
    members = dict(np.load(FIXTURES / "kernels-v1" / "ridge.npz"))
    np.savez(tmp_path / "bad.npz", **members | {member: np.zeros(2)})
    with pytest.raises(tw.InputError, match=f"{member} has the shape"):
        tw.load(tmp_path / "bad.npz")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "model",
    [
        tw.CRAFTMaps(8),
        tw.KernelPCA(2, kernel="rbf", method="uniform"),
        tw.KernelRidge(32, gamma=0.01, penalty=1e-6),
        tw.KernelRidgeClassifier(16, penalty=0.01),
    ],
    ids=lambda model: type(model).__name__,
)
def test_scikit_learns_checks(model):
    check_estimator(model)


def test_servers_keep_a_feature_pca_under_its_own_name():
    handlers = handlers_for(np.split(ROWS, 2), keeper=(models := []).append)
    with cluster_over(map(InProcessTransport, handlers)) as cluster:
        model = tw.KernelPCA(2, size=3, scale=True).fit(cluster.dataset("data"))
    kept = models[0]
    assert kept.task == "kernel-pca"
    np.testing.assert_allclose(kept.arrays["input_mean"], ROWS.mean(axis=0))
    np.testing.assert_allclose(kept.arrays["components"], model._result.arrays["components"])


@pytest.fixture
def files(tmp_path):
    paths = [tmp_path / "one.csv", tmp_path / "two.csv"]
    table = FRAME.assign(kind=NAMES)
    table[:30].to_csv(paths[0], index=False)
    table[30:][["kind", "c", "b", "a"]].to_csv(paths[1], index=False)
    return paths


def test_ridge_then_predict(files, tmp_path):
    model, out = tmp_path / "model.npz", tmp_path / "out.csv"
    flags = ["--target", "kind", "--classify", "--size", 16, "--scale", "--out", model]
    assert "2 classes" in thinwire("ridge", *files, *flags).out
    expected = tw.KernelRidgeClassifier(16, scale=True).fit(FRAME, NAMES).predict(FRAME[30:])
    report = thinwire("predict", model, files[1], "--target", "kind", "--json").json
    assert report["predictions"] == expected.tolist()
    assert report["error_rate"] == np.mean(expected != NAMES[30:]) < 0.2
    assert thinwire("predict", model, files[1], "--drop", "kind", "--out", out).status == 0
    assert pd.read_csv(out)["prediction"].tolist() == np.char.replace(expected, "=", "'=").tolist()
    for more, message in (
        (["--drop", "kind,a"], "lacks the model's columns 'a'"),
        (["--drop", "kind", "--out", files[1]], "would overwrite the input"),
    ):
        refused = thinwire("predict", model, files[1], *more)
        assert (refused.status, message in refused.err) == (2, True), refused.err


def test_predict_scores_a_regression_and_refuses_other_models(tmp_path):
    FRAME.assign(y=NUMBERS + 2).to_csv(tmp_path / "new.csv", index=False)
    arguments = (tmp_path / "new.csv", "--target", "y", "--json")
    report = thinwire("predict", FIXTURES / "kernels-v1" / "ridge.npz", *arguments).json
    assert report["rmse"] == pytest.approx(2, abs=1e-3)
    assert "transform" in thinwire("predict", FIXTURES / "kernels-v1" / "spsd.npz", *arguments).err


@pytest.mark.parametrize("command", ["predict", "transform"])
def test_predictions_go_to_standard_output(command, tmp_path, capfdbinary):
    FRAME[:4].to_csv(tmp_path / "new.csv", index=False)
    assert (
        main([command, str(FIXTURES / "kernels-v1" / "ridge.npz"), str(tmp_path / "new.csv")]) == 0
    )
    header, *lines = capfdbinary.readouterr().out.splitlines()
    assert header == b'"prediction"'
    np.testing.assert_allclose(list(map(float, lines)), NUMBERS[:4], atol=1e-3)


def test_spsd_says_what_it_reveals(files):
    done = thinwire(
        "spsd", *files, "--drop", "kind", "-k", 2, "--kernel", "rbf", "--sketch", "srft"
    )
    assert "EVERY row" in done.err
    assert "60 raw rows were revealed" in done.out


def test_pca_with_features(files, tmp_path):
    flags = ["-k", 2, "--features", "kar-karnick", "--size", 16, "--eps", 0, "--seed", 3]
    done = thinwire("pca", *files, "--drop", "kind", *flags, "--out", tmp_path / "model.npz")
    assert "16 kar-karnick features" in done.out
    features = tw.KarKarnick(16, random_state=3).fit_transform(ROWS)
    expected = tw.PCA(2, eps=0).fit_transform(features)
    np.testing.assert_allclose(tw.load(tmp_path / "model.npz").transform(ROWS), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["pca", "--degree", 3], "--degree needs --features"),
        (["spsd", "--coef0", 0], "--coef0 needs --kernel"),
        (["spsd", "--kernel", "rbf", "--degree", 3], "--degree needs --kernel polynomial"),
    ],
)
def test_a_flag_that_would_be_ignored_is_refused(arguments, message):
    done = thinwire(*arguments, "-k", 1, "unread.csv")
    assert (done.status, message in done.err) == (2, True)


def test_a_frames_rows_are_paired_with_its_columns_by_label():
    matrix = FRAME.cov()
    expected = tw.SPSDSketch(2).fit(matrix.to_numpy()).components_
    for data in (matrix.iloc[::-1], tw.Shards([matrix.iloc[1:], matrix.iloc[:1]])):
        np.testing.assert_allclose(tw.SPSDSketch(2).fit(data).components_, expected, atol=1e-6)
    # Definite by position; by label it has the eigenvalue -1.
    swapped = pd.DataFrame([[2.0, 1], [1, 2]], index=["b", "a"], columns=["a", "b"])
    with pytest.raises(tw.InputError, match="semidefinite"):
        tw.SPSDSketch(1).fit(swapped)


def test_the_default_method_follows_the_kernel():
    assert tw.KernelPCA(2, kernel="rbf").fit(ROWS).run_.sketch == "uniform"
    assert tw.KernelPCA(2, size=8).fit(ROWS).run_.features["method"] == "craftmaps"


@pytest.mark.parametrize("penalty", [None, 0.5, [0.1, 1.0]])
def test_a_loaded_ridge_has_the_penalty_that_was_asked_for(penalty, tmp_path):
    tw.KernelRidge(8, penalty=penalty).fit(ROWS, NUMBERS).save(tmp_path / "model.npz")
    assert tw.load(tmp_path / "model.npz").penalty == penalty


def test_predict_gives_advice_that_suits_it(files):
    models = FIXTURES / "kernels-v1"
    assert (
        "as --target" in thinwire("predict", models / "ridge-classes.npz", files[0], "--json").err
    )
    refused = thinwire("predict", models / "ridge.npz", files[0], "--target", "kind").err
    assert "predicts numbers" in refused and "--classify" not in refused
