"""Low-rank summaries of a matrix that is spread over several sites.

The names in `__all__` are the public API. Every submodule is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from thinwire_common import __version__
from thinwire_common.errors import CancelledError, InputError, PeerError, ThinwireError

if TYPE_CHECKING:
    from thinwire.cluster import connect as connect
    from thinwire.decomposition import PCA as PCA
    from thinwire.decomposition import TruncatedSVD as TruncatedSVD
    from thinwire.embedding import WordEmbedding as WordEmbedding
    from thinwire.frequency import correlations as correlations
    from thinwire.frequency import moments as moments
    from thinwire.kernels import CRAFTMaps as CRAFTMaps
    from thinwire.kernels import KarKarnick as KarKarnick
    from thinwire.kernels import KernelPCA as KernelPCA
    from thinwire.kernels import KernelRidge as KernelRidge
    from thinwire.kernels import KernelRidgeClassifier as KernelRidgeClassifier
    from thinwire.kernels import SPSDSketch as SPSDSketch
    from thinwire.kernels import TensorSketch as TensorSketch
    from thinwire.loading import load as load
    from thinwire.selection import CX as CX
    from thinwire.selection import ColumnSubsetSelection as ColumnSubsetSelection
    from thinwire.selection import KMeans as KMeans
    from thinwire.selection import SeparableNMF as SeparableNMF
    from thinwire.shards import Shards as Shards

# Imported on first use, so that the command line starts quickly.
_HOMES = {
    "connect": "cluster",
    "load": "loading",
    "Shards": "shards",
    "PCA": "decomposition",
    "TruncatedSVD": "decomposition",
    "ColumnSubsetSelection": "selection",
    "CX": "selection",
    "SeparableNMF": "selection",
    "KMeans": "selection",
    "moments": "frequency",
    "correlations": "frequency",
    "SPSDSketch": "kernels",
    "KarKarnick": "kernels",
    "TensorSketch": "kernels",
    "CRAFTMaps": "kernels",
    "KernelPCA": "kernels",
    "KernelRidge": "kernels",
    "KernelRidgeClassifier": "kernels",
    "WordEmbedding": "embedding",
}

__all__ = ["CancelledError", "InputError", "PeerError", "ThinwireError", "__version__"]
__all__ += list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'thinwire' has no attribute {name!r}")
    return getattr(importlib.import_module(f"thinwire.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
