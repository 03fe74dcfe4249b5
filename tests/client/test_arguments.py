"""Parameters that are declared once behave as if `__init__` had been written out."""

import dataclasses
import inspect

import numpy as np
from dask.base import tokenize

from thinwire import PCA, KernelRidge, KernelRidgeClassifier, TruncatedSVD


def test_a_subclass_adds_parameters_and_changes_defaults_for_itself_alone():
    ridge, classifier = (
        inspect.signature(kind).parameters for kind in (KernelRidge, KernelRidgeClassifier)
    )
    assert set(classifier) - set(ridge) == {"code_bits"}
    assert (PCA().n_components, TruncatedSVD().n_components) == (None, 2)
    assert vars(PCA(3, whiten=True)) == PCA(3, whiten=True).get_params()


def test_dask_tells_two_fits_with_equal_parameters_apart():
    first, second = (PCA(1).fit(X) for X in np.random.default_rng(0).random((2, 6, 3)))
    assert not dataclasses.is_dataclass(first)
    assert tokenize(first) != tokenize(second)
