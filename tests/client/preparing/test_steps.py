"""Every step in the list, against NumPy on the pooled data. One that has no oracle fails."""

import dataclasses
import itertools

import dask
import numpy as np
import pytest
import scipy.sparse as sp

import thinwire
from tests.support.preparing import scores_at_sites
from tests.support.step_oracles import ORACLES
from tests.support.step_trials import (
    FORMS,
    PARTITIONS,
    assert_right_or_refused,
    fitted,
    pieces_of,
    table_of,
)
from thinwire.models.model_file import read_model, write_model
from thinwire.models.preparation import Preparation, sentences
from thinwire_common.errors import RefusedError
from thinwire_data.prepare import wire
from thinwire_data.prepare.recipe import Recipe
from thinwire_data.prepare.steps import STEPS
from thinwire_server.masking.preparation import admit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

NAMES = [step.name for step in STEPS]
every_step = pytest.mark.parametrize("name", NAMES)


@pytest.fixture(autouse=True)
def dask_in_this_thread():
    with dask.config.set(scheduler="sync"):
        yield


def recipe_of(model):
    return Preparation.of(model._fitted(), model.n_features_in_).recipe


@pytest.mark.parametrize("masked", [False, True], ids=["open", "masked"])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("partition", PARTITIONS)
@every_step
def test_it_is_right_or_refused_by_name(name, partition, form, masked):
    if ORACLES[name][0].kinds[0] == "genotypes" and form != "dense":
        return  # they are always packed
    for oracle in ORACLES[name][: 1 if masked else None]:
        assert_right_or_refused(name, oracle, partition, form, masked)


@pytest.mark.parametrize("partition", PARTITIONS)
@every_step
def test_the_sites_repeat_it_or_say_that_they_cannot(name, partition, tmp_path):
    oracle = ORACLES[name][0]
    (model := fitted(oracle)).save("m.npz")
    pieces, whole = (
        pieces_of(oracle, partition, "dense", oracle.kinds[0]),
        oracle.prepared(oracle.data),
    )
    try:
        scores = scores_at_sites(pieces, "m.npz", tmp_path, partition)
    except thinwire.InputError as error:
        assert partition != "rows"
        assert partition in oracle.unsound or "needs whole rows" in str(error)
    else:
        assert partition not in oracle.unsound
        np.testing.assert_allclose(scores, (whole - model.mean_) @ model.components_.T, atol=1e-8)


@pytest.mark.parametrize("kind", ["table", "grid", "genotypes"])
@every_step
def test_it_is_done_to_its_own_kinds_of_data_alone(name, kind):
    oracle = ORACLES[name][0]
    keywords = oracle.keywords or {"numeric_only": True}  # or a clean table is not prepared at all
    plain = dataclasses.replace(oracle, keywords=keywords, data=np.nan_to_num(oracle.data) % 3)
    try:
        is_done = name in fitted(plain, kind=kind).run_.preparation
    except thinwire.InputError as error:
        is_done = False
        assert name in str(error) and ("does not apply to" in str(error) or " needs " in str(error))
    assert is_done == (kind in oracle.kinds)


def test_which_steps_go_together():
    for one, other in itertools.combinations(NAMES, 2):
        keywords = ORACLES[one][0].keywords | ORACLES[other][0].keywords
        if one in ORACLES[other][0].clashes or other in ORACLES[one][0].clashes:
            with pytest.raises(thinwire.InputError, match="does not go with"):
                thinwire.Shards([np.eye(2)], **keywords)
        else:
            thinwire.Shards([np.eye(2)], **keywords)


def test_no_two_steps_store_under_one_name():
    for one, other in itertools.combinations(STEPS, 2):
        assert one.learns_vectors.keys().isdisjoint(other.learns_vectors)
        if one.terms.kinds & other.terms.kinds:
            assert {one.name, *one.learns_facts}.isdisjoint({other.name, *other.learns_facts})


@every_step
def test_its_model_tells_of_it_and_keeps_sparse_rows_sparse(name):
    oracle = ORACLES[name][0]
    model = fitted(oracle)
    preparation = Preparation.of(model._fitted(), model.n_features_in_)
    assert sentences(model.run_)
    assert preparation.recipe.fills_gaps == (
        np.isnan(oracle.data).any() and oracle.prepared(oracle.data).shape == oracle.data.shape
    )
    new = table_of(oracle.data, "table", "sparse", "new", oracle.has_text)
    new = dataclasses.replace(new, columns=None if "genotypes" in oracle.kinds else new.columns)
    repeated = preparation.repeat(new, "same", print).source
    assert list(repeated.map_blocks(lambda block, _: sp.issparse(block))) == [oracle.stays_sparse]


@every_step
def test_a_model_with_a_damaged_vector_is_refused(name):
    oracle = ORACLES[name][0]
    fitted(oracle).save("m.npz")
    result = read_model("m.npz")
    for step in recipe_of(thinwire.load("m.npz")):  # whole numbers travel in fewer bytes
        assert all(own.dtype == result.arrays[key].dtype for key, own in step.vectors.items())
    for key in result.arrays.keys() & oracle.thresholds.keys():
        good, others = result.arrays[key], {k: v for k, v in result.arrays.items() if k != key}
        damaged = [{}, {key: good[..., 1:]}, {key: np.vstack([good] * 2)}]
        damaged += [{key: good * 0 + oracle.nonsense[key]}] if key in oracle.nonsense else []
        for own in damaged:
            write_model("bad.npz", dataclasses.replace(result, arrays=others | own))
            with pytest.raises(thinwire.InputError, match=key):
                thinwire.load("bad.npz")


def is_admitted(step, partition, message=wire.encode):
    try:
        admit(message(Recipe([step])), partition)
    except RefusedError:
        return False
    return True


@pytest.mark.parametrize("partition", PARTITIONS)
@every_step
def test_what_a_site_admits_under_masks(name, partition):
    """A coordinator may send anything, so the site holds the step to its terms too."""
    oracle = ORACLES[name][0]
    step = next(own for own in recipe_of(fitted(oracle)) if own.name == name)
    if name == "grid":  # no message names it
        return
    is_sound = partition not in oracle.unsound
    is_sound &= not (partition == "sum" and oracle.is_function_of_sum)
    if step.flag:
        assert is_admitted(step, partition, wire.arrange_step) == is_sound
    # What the model does not keep, and has an entry for each of the 30 rows.
    of_rows = {key: np.ones(30) for key in oracle.thresholds if key.startswith("row_")}
    if of_rows:
        assert is_admitted(step, partition) == (partition != "sum")
        step, is_sound = step.having(**of_rows), is_sound and partition != "rows"
    assert is_admitted(step, partition) == is_sound
    assert set(step.learns_vectors) <= set(oracle.thresholds)
    for key, values in oracle.thresholds.items():
        for value in values:
            if key in step.vectors:
                assert not is_admitted(
                    step.having(**{key: step.vectors[key] * 0 + value}), partition
                )
            elif value > 0:
                assert not is_admitted(dataclasses.replace(step, choice=value), partition)
