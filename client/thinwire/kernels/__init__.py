"""SPSD sketches, polynomial random features, kernel PCA and kernel ridge regression."""

from thinwire.estimator import Estimator
from thinwire.kernels import features, ridge, spectral
from thinwire.kernels.features import CRAFTMaps, KarKarnick, TensorSketch
from thinwire.kernels.ridge import KernelRidge, KernelRidgeClassifier
from thinwire.kernels.spectral import KernelPCA, SPSDSketch
from thinwire.runs.result import Result

__all__ = [
    "CRAFTMaps",
    "KarKarnick",
    "KernelPCA",
    "KernelRidge",
    "KernelRidgeClassifier",
    "SPSDSketch",
    "TensorSketch",
    "from_result",
]


def from_result(result: Result) -> Estimator:
    if result.task == "features":
        return features.from_result(result)
    return ridge.from_result(result) if result.task == "ridge" else spectral.from_result(result)
