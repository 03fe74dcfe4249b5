"""scikit-learn's own checks of its conventions."""

import pytest
from sklearn.utils import estimator_checks

from thinwire import CX, NMF, ColumnSubsetSelection, KMeans, SeparableNMF

BY_COLUMNS, BY_ROWS = ColumnSubsetSelection(), ColumnSubsetSelection(partition="rows")
ESTIMATORS = [BY_COLUMNS, BY_ROWS, CX(), SeparableNMF(), NMF(max_iter=1), KMeans(2)]
OF_NAMES = [
    "check_set_output_transform_pandas",
    "check_transformer_get_feature_names_out",
    "check_transformer_get_feature_names_out_pandas",
    "check_get_feature_names_out_error",
]
AFTER_FIT = {"check_fit_score_takes_y": "partial_fit refuses to go on from fit"}
DEPARTURES = {
    BY_ROWS: AFTER_FIT,
    BY_COLUMNS: AFTER_FIT
    | {
        "check_n_features_in_after_fitting": "partial_fit takes any number of further columns",
        "check_transformer_get_feature_names_out_pandas": "only the chosen columns' names travel",
    },
}

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_every_check_passes_but_for_the_departures(estimator):
    departures = DEPARTURES.get(estimator, {})
    estimator_checks.check_estimator(estimator, expected_failed_checks=departures)
    for name in OF_NAMES + ["check_clustering"] * isinstance(estimator, KMeans):
        if name not in departures:
            getattr(estimator_checks, name)(type(estimator).__name__, estimator)
