"""Low-rank summaries of a matrix that is spread over several sites.

The names in `__all__` are the public API. Every submodule is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from thinwire import released_names
from thinwire_common import __version__
from thinwire_common.errors import CancelledError, InputError, PeerError, ThinwireError

if TYPE_CHECKING:
    from thinwire.decomposition.estimators import PCA as PCA
    from thinwire.decomposition.estimators import TruncatedSVD as TruncatedSVD
    from thinwire.embedding.estimator import WordEmbedding as WordEmbedding
    from thinwire.frequency.sums import correlations as correlations
    from thinwire.frequency.sums import moments as moments
    from thinwire.inputs.shards import Shards as Shards
    from thinwire.kernels.features import CRAFTMaps as CRAFTMaps
    from thinwire.kernels.features import KarKarnick as KarKarnick
    from thinwire.kernels.features import TensorSketch as TensorSketch
    from thinwire.kernels.ridge import KernelRidge as KernelRidge
    from thinwire.kernels.ridge import KernelRidgeClassifier as KernelRidgeClassifier
    from thinwire.kernels.spectral import KernelPCA as KernelPCA
    from thinwire.kernels.spectral import SPSDSketch as SPSDSketch
    from thinwire.models.loading import load as load
    from thinwire.runs.cluster import connect as connect
    from thinwire.selection.css import ColumnSubsetSelection as ColumnSubsetSelection
    from thinwire.selection.factors import CX as CX
    from thinwire.selection.factors import SeparableNMF as SeparableNMF
    from thinwire.selection.kmeans import KMeans as KMeans
    from thinwire.selection.nmf import NMF as NMF

# Imported on first use, so that the command line starts quickly.
_HOMES = {
    "connect": "runs.cluster",
    "load": "models.loading",
    "Shards": "inputs.shards",
    "PCA": "decomposition.estimators",
    "TruncatedSVD": "decomposition.estimators",
    "ColumnSubsetSelection": "selection.css",
    "CX": "selection.factors",
    "SeparableNMF": "selection.factors",
    "NMF": "selection.nmf",
    "KMeans": "selection.kmeans",
    "moments": "frequency.sums",
    "correlations": "frequency.sums",
    "SPSDSketch": "kernels.spectral",
    "KarKarnick": "kernels.features",
    "TensorSketch": "kernels.features",
    "CRAFTMaps": "kernels.features",
    "KernelPCA": "kernels.spectral",
    "KernelRidge": "kernels.ridge",
    "KernelRidgeClassifier": "kernels.ridge",
    "WordEmbedding": "embedding.estimator",
}

__all__ = ["CancelledError", "InputError", "PeerError", "ThinwireError", "__version__"]
__all__ += list(_HOMES)

released_names.install()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'thinwire' has no attribute {name!r}")
    return getattr(importlib.import_module(f"thinwire.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
