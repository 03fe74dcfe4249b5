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
from thinwire.runs.older_coordinator import caveats
from thinwire_common.v1.kernels_pb2 import RidgeTask, SpsdTask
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

LATER_MODELS = {
    "ridge-linear": (tw.KernelRidge(3, scale=True), FRAME, NUMBERS + ROWS[:, 2] / 10),
    "ridge-fastfood": (
        tw.KernelRidgeClassifier(71, features="fastfood", gamma=None, unit_rows=True),
        FRAME,
        NAMES,
    ),
    "kernel-pca-fourier": (
        tw.KernelPCA(2, kernel="rbf", features="fourier", size=13, scale=True, eps=0),
        FRAME,
        None,
    ),
}
REFINED = {
    "kernel-pca-refined": (tw.KernelPCA(2, kernel="rbf", scale=True), FRAME, None),
    "kernel-pca-polynomial": (tw.KernelPCA(2, sketch="refined", scale=True), FRAME, None),
}


def apply(model, rows):
    names = ("decision_function", "predict", "transform")
    return next(getattr(model, name) for name in names if hasattr(model, name))(rows)


@pytest.mark.parametrize("name", MODELS | LATER_MODELS | REFINED)
def test_a_saved_model_is_the_same_model(name, tmp_path):
    model, data, y = (MODELS | LATER_MODELS | REFINED)[name]
    model = clone(model).fit(data, y)
    model.save(tmp_path / "model.npz")
    loaded, expected = tw.load(tmp_path / "model.npz"), apply(model, FRAME)
    assert type(loaded) is type(model)
    is_later = name in LATER_MODELS or name.startswith("ridge")
    assert np.load(tmp_path / "model.npz")["format_version"] == (3 if is_later else 1)
    np.testing.assert_allclose(apply(loaded, FRAME[["c", "a", "b"]]), expected, atol=1e-9)
    np.testing.assert_allclose(apply(clone(loaded).fit(data, y), FRAME), expected, atol=1e-4)
    if name == "ridge-classes":
        assert loaded.predict(FRAME).dtype == bool


@pytest.mark.parametrize("name", MODELS | LATER_MODELS)
def test_stored_models_still_give_their_answers(name):
    """A model holds only the seed of its features, so this also pins every feature map."""
    folder = FIXTURES / ("kernels-v1" if name in MODELS else "kernels-v3")
    model, expected = tw.load(folder / f"{name}.npz"), np.load(folder / "answers.npz")[name]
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
        tw.KarKarnick(8),
        tw.TensorSketch(8),
        tw.SPSDSketch(1, kernel="rbf"),
        tw.KernelPCA(2, kernel="rbf"),
        tw.KernelRidge(8, features="fourier", folds=1),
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
        (["pca", "--features", "fourier", "--degree", 3], "--degree needs polynomial --features"),
        (["pca", "--kernel", "rbf"], "give --features fourier"),
        (["pca", "--features", "fourier", "--sketch-size", 64], "number of features is --size"),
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


@pytest.mark.parametrize(("flags", "is_bound"), [([], False), (["--sketch-size", 4], True)])
def test_spsd_marks_lower_bounds(flags, is_bound, tmp_path):
    np.save(tmp_path / "a.npy", np.eye(40) + 1)
    done = thinwire("spsd", tmp_path / "a.npy", "-k", 1, *flags, "--out", tmp_path / "m.npz")
    assert ("eigenvalue (lower bound)" in done.out) == ("lower bounds" in done.err) == is_bound
    assert tw.load(tmp_path / "m.npz").lower_bounds_ == is_bound
    assert "Shipping the compressed shards" in done.out


def test_rbf_features_on_the_command_line(files):
    flags = "--features", "fourier", "--size", 16, "--scale"
    ridge = thinwire(
        "ridge", *files, "--target", "kind", "--classify", "--no-linear", *flags, "--json"
    )
    pca = thinwire("pca", *files, "--drop", "kind", "-k", 2, *flags, "--json")
    for report in (ridge.json, pca.json):
        assert (report["kernel"]["name"], report["kernel"]["gamma"]) == ("rbf", 1 / 3)
        assert report["shipping_bytes"] > 0
    assert (ridge.json["linear_error"], pca.json["revealed_rows"]) == (None, 0)


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (tw.SPSDSketch(), ROWS, "check partition=, or give kernel= for"),
        (tw.SPSDSketch(9), np.eye(3), "n_components = 9 does not suit"),
        (tw.KernelPCA(kernel="rbf", features="craftmaps"), ROWS, "give kernel='polynomial'"),
        (tw.KernelPCA(features="fourier", degree=3), ROWS, "degree needs polynomial features"),
        (tw.KernelPCA(sketch="refined", size=9), ROWS, "leave size out"),
        (tw.KernelPCA(kernel="rbf", masked=True), ROWS, "need random features"),
        (tw.KernelPCA(features="craftmaps", method="srft"), ROWS, "give features or method, not"),
        (tw.KernelPCA(sketch="fourier"), ROWS, "sketch is one of uniform"),
        (tw.KernelPCA(degree=64), ROWS, "with scale=True or unit_rows=True"),
        (tw.KernelPCA(masked=True), tw.Shards(np.split(ROWS, 3)), 'features="fourier" can be'),
    ],
)
def test_errors_name_python_arguments(model, data, message):
    with pytest.raises(tw.InputError, match=message):
        model.fit(data)


def test_an_older_coordinators_answers_are_marked():
    old = tw.load(FIXTURES / "kernels-v1" / "spsd.npz")
    assert old.lower_bounds_
    assert "lower bounds" in caveats(SpsdTask(), old.run_)[0]
    assert "no linear part" in caveats(RidgeTask(allows_linear=True), old.run_)[0]
    assert not caveats(RidgeTask(allows_linear=True, penalties=[1]), old.run_)


def test_the_default_method_follows_the_kernel():
    assert tw.KernelPCA(2, kernel="rbf").fit(ROWS).run_.sketch == "uniform"
    assert tw.KernelPCA(2, size=8).fit(ROWS).run_.features["method"] == "craftmaps"
    assert tw.KernelPCA(2, features="fourier", size=8).fit(ROWS).run_.kernel["name"] == "rbf"


def test_rough_eigenvalues_say_so_and_name_the_way_to_accurate_ones():
    with pytest.warns(UserWarning, match='only approximate.*size=64.*sketch="refined"'):
        assert "singular_values" in tw.KernelPCA(2, size=16).fit(ROWS).run_.estimates
    centring = np.eye(60) - 1 / 60
    exact = np.linalg.eigvalsh(centring @ (ROWS @ ROWS.T + 1) ** 2 @ centring)[:-3:-1]
    model = tw.KernelPCA(2, sketch="refined").fit(ROWS)
    np.testing.assert_allclose(model.eigenvalues_, exact, rtol=0.01)


def test_ridge_points_from_a_kernel_to_its_features():
    assert "give --features fourier" in thinwire("ridge", "unread.csv", "--kernel", "rbf").err
    with pytest.raises(tw.InputError, match="degree needs polynomial features"):
        tw.KernelRidge(features="fourier", degree=5).fit(ROWS, NUMBERS)


def test_scaling_is_not_advised_when_it_was_given():
    with pytest.warns(UserWarning, match="try a smaller gamma"):
        tw.KernelPCA(2, kernel="rbf", gamma=50, scale=True).fit(ROWS)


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
