"""`KMeans`, after scikit-learn's class of that name."""

from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np

from thinwire.arguments import flag, whole_number, with_parameters
from thinwire.estimator import Transformer
from thinwire.inputs.shards import Shards
from thinwire.runs.cluster import Dataset
from thinwire.runs.result import Result
from thinwire.selection.remarks import empty_clusters
from thinwire.warning import warn
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.methods.clustering import nearest
from thinwire_common.v1.selection_pb2 import KMeansTask
from thinwire_data.centred import Centred, centred


@with_parameters
class KMeans(Transformer):
    """Clusters rows, with only centres and counts on the wire.

    Fitted: `cluster_centers_`, `cluster_sizes_`, `inertia_` and `run_`. Assignments stay at the
    sites, so `labels_` exists only after a fit to one matrix; `predict` gives them for any rows.

    With `scale`, distances are in standard deviations. The centres keep the data's own units.
    With `masked`, the coordinator sees only sums over the sites, of which there must be three.
    """

    n_clusters: int = 8
    _: KW_ONLY
    scale: bool = False
    masked: bool = False
    random_state: Any = 0

    def fit(self, X: Any, y: Any = None) -> Self:
        scale = flag("scale", self.scale)
        task = KMeansTask(k=whole_number("n_clusters", self.n_clusters), scale=scale)
        self._adopt(self._execute(X, task))
        if warning := empty_clusters(self.run_):
            warn(warning)
        if not isinstance(X, Shards | Dataset):
            self.labels_ = self.predict(X)
        return self

    def fit_predict(self, X: Any, y: Any = None) -> Array:
        if isinstance(X, Shards | Dataset):
            raise InputError(
                "assignments stay at the sites, so fit_predict has none to return; "
                "call fit, and then predict on the rows that you hold"
            )
        return self.fit(X).labels_

    def predict(self, X: Any) -> Array:
        """Each row's nearest centre."""
        rows, centres = self._about_origin(X)
        return nearest(rows.times(centres.T), centres) if rows.shape[0] else np.zeros(0, np.intp)

    def transform(self, X: Any) -> Array:
        """Each row's distance to each centre."""
        from scipy.spatial.distance import cdist

        rows, centres = self._about_origin(X)
        parts = (cdist(tile, centres) for _, tile in rows.explicit())
        return np.concatenate([np.zeros((0, len(centres))), *parts])

    def score(self, X: Any, y: Any = None) -> float:
        """Minus the sum of squared distances to the nearest centres."""
        return -float(np.sum(self.transform(X).min(axis=1) ** 2))

    def _about_origin(self, X: Any) -> tuple[Centred, Array]:
        """Distances far from the origin would lose their digits."""
        matrix, origin = self._new_data(X), self.cluster_centers_.mean(axis=0)
        centres, scale = self.cluster_centers_ - origin, self._result.arrays.get("scale")
        if scale is None:
            return centred(matrix, origin, None, np.float64), centres
        return centred(matrix, origin, 1 / scale, np.float64), centres / scale

    def _adopt(self, result: Result) -> Self:
        super()._adopt(result)
        vars(self).pop("labels_", None)
        self.cluster_centers_ = result.arrays["centres"]
        self.cluster_sizes_ = result.arrays["sizes"]
        if self.cluster_centers_.shape != (result.run.k, self.n_features_in_):
            raise InputError("its centres have the wrong shape")
        scale = result.arrays.get("scale")
        if scale is not None and (scale.shape != (self.n_features_in_,) or not (scale > 0).all()):
            raise InputError("its scale is not one positive number for each column")
        self.inertia_ = result.run.cost
        self._n_features_out = result.run.k
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.estimator_type = "clusterer"
        return tags


def from_result(result: Result) -> KMeans:
    run, scale = result.run, "scale" in result.arrays
    masked = getattr(run, "masked", False)
    return KMeans(run.k, scale=scale, masked=masked, random_state=run.seed)._adopt(result)
