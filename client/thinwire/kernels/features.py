"""Polynomial random features as scikit-learn transformers. They run where they are called."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar, Self

from thinwire.arguments import drawn_seed, with_parameters
from thinwire.estimator import Transformer
from thinwire.inputs import tables
from thinwire.inputs.shards import Shards
from thinwire.kernels import parameters
from thinwire.runs.cluster import Dataset
from thinwire.runs.result import Result, RunReport
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.methods.kernels.features import check_features, describe_features
from thinwire_common.methods.kernels.functions import describe_kernel, settled
from thinwire_common.v1.kernels_pb2 import RandomFeatures

_CRAFTMAPS = {
    "complex": "craftmaps",
    "kar-karnick": "craftmaps-kar-karnick",
    "tensorsketch": "craftmaps-tensorsketch",
}


@with_parameters
class _RandomFeatures(Transformer):
    _method: ClassVar[str]

    n_components: int = 512
    _: KW_ONLY
    degree: int = 2
    gamma: float = 1.0
    coef0: float = 1.0
    unit_rows: bool = False
    random_state: Any = 0

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learns only the columns: the features follow from the seed."""
        if isinstance(X, Shards | Dataset):
            raise InputError(
                f"{type(self).__name__} maps one matrix; KernelPCA and KernelRidge use the same "
                "features across sites"
            )
        shape, names = tables.as_matrix(X, "X").shape, tables.column_names(X)
        if not shape[0]:
            raise InputError("X has no rows")
        kernel = settled(parameters.kernel_from("polynomial", self), shape[1])
        features, seed = self._features(), drawn_seed(self.random_state)
        check_features(kernel, features)
        report = {
            "seed": seed,
            "shape": list(shape),
            "kernel": describe_kernel(kernel),
            "features": describe_features(features),
        }
        labels = {"columns": names} if names else {}
        return self._adopt(Result("features", {}, labels, RunReport(report)))

    def transform(self, X: Any) -> Array:
        rows = self._new_data(X)
        return self._map(rows)

    def _features(self) -> RandomFeatures:
        return parameters.features_from(self._method, self.n_components)

    def _adopt(self, result: Result) -> Self:
        super()._adopt(result)
        del self.run_  # nothing was sent
        self._map = parameters.saved_features(result)
        self.seed_, self._n_features_out = self._map.seed, self._map.features.size
        return self


class KarKarnick(_RandomFeatures):
    """Features whose inner products estimate (gamma <x, y> + coef0) ** degree, without bias.

    Each is a product of `degree` projections on random signs. `unit_rows` first gives every row
    length 1. Equal parameters give equal features on every machine.
    """

    _method = "kar-karnick"


class TensorSketch(_RandomFeatures):
    """As `KarKarnick`, by Pagh and Pham's convolution of CountSketches: quicker on wide rows."""

    _method = "tensorsketch"


@with_parameters
class CRAFTMaps(_RandomFeatures):
    """As `KarKarnick`, but more accurate for their number.

    Draws `up_size` features (default: 8 times `n_components`) by the method `up`, and projects them
    down by a subsampled randomized Hadamard transform. `up` is "kar-karnick", "tensorsketch", or
    "complex": Kar-Karnick with complex signs, which varies least.
    """

    _: KW_ONLY
    up: str = "complex"
    up_size: int | None = None

    def _features(self) -> RandomFeatures:
        if str(self.up) not in _CRAFTMAPS:
            raise InputError(f"up is one of {', '.join(_CRAFTMAPS)}, not {self.up!r}")
        return parameters.features_from(_CRAFTMAPS[self.up], self.n_components, self.up_size)


def from_result(result: Result) -> _RandomFeatures:
    features = parameters.saved_features(result).features
    params = parameters.saved_parameters(result) | {"n_components": features.size}
    del params["scale"]
    for up, method in _CRAFTMAPS.items():
        if features.method == method:
            return CRAFTMaps._from_result(result, up=up, up_size=features.up_size, **params)
    kind = KarKarnick if features.method == KarKarnick._method else TensorSketch
    return kind._from_result(result, **params)
