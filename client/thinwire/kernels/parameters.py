"""The estimators' parameters as messages, and the kernel that a saved model describes."""

from typing import Any

from thinwire.arguments import flag, optional, real_number, whole_number
from thinwire.runs.result import Result
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.methods.kernels.features import FeatureMap, kernel_of
from thinwire_common.methods.kernels.functions import RowKernel, check_kernel
from thinwire_common.v1.kernels_pb2 import Kernel, RandomFeatures


def kernel_from(name: str, source: Any) -> Kernel:
    """`source` has gamma, degree, coef0, unit_rows and perhaps scale: an estimator, or flags."""
    kernel = Kernel(
        name=str(name),
        scale=flag("scale", getattr(source, "scale", False)),
        unit_rows=flag("unit_rows", source.unit_rows),
    )
    if source.gamma is not None:
        kernel.gamma = real_number("gamma", source.gamma)
        if not kernel.gamma > 0:
            raise InputError(f"gamma must be positive, not {source.gamma!r}")
    if name == "polynomial":
        kernel.degree = whole_number("degree", source.degree)
        kernel.coef0 = real_number("coef0", source.coef0)
    check_kernel(kernel)
    return kernel


def kernel_of_features(method: str, source: Any) -> Kernel:
    """The kernel that `method` estimates. Parameters that it would ignore are refused."""
    name = kernel_of(method)
    for parameter, default in (("degree", 2), ("coef0", 1)):
        if name == "rbf" and getattr(source, parameter) != default:
            raise InputError(f"{parameter} needs polynomial features; {method} ones are for rbf")
    return kernel_from(name, source)


def features_from(method: str, size: Any, up_size: Any = None) -> RandomFeatures:
    size = whole_number("the number of features", size)
    return RandomFeatures(method=str(method), size=size, up_size=optional("up_size", up_size))


def saved_array(result: Result, name: str, *shape: int | None) -> Array:
    """None leaves a side free."""
    array = result.arrays[name]
    sides = zip(shape, array.shape, strict=False)
    if array.ndim != len(shape) or any(want not in (None, have) for want, have in sides):
        raise InputError(f"the model's {name} has the shape {array.shape}, which does not fit it")
    return array


def saved_kernel(result: Result) -> RowKernel:
    kernel, width = _message(Kernel, result.run.kernel), result.run.shape[1]
    check_kernel(kernel)
    if not kernel.scale:
        return RowKernel(kernel)
    return RowKernel(kernel, *(saved_array(result, f"input_{n}", width) for n in ("mean", "scale")))


def saved_features(result: Result) -> FeatureMap:
    features = _message(RandomFeatures, result.run.features)
    return FeatureMap(saved_kernel(result), features, whole_number("seed", result.run.seed, 0, 63))


def saved_parameters(result: Result) -> dict[str, Any]:
    """Those that every estimator with a kernel has."""
    kernel = saved_kernel(result).kernel
    names = ["gamma", "unit_rows", "scale"] + ["degree", "coef0"] * (kernel.name == "polynomial")
    return {name: getattr(kernel, name) for name in names} | {"random_state": result.run.seed}


def _message(kind: Any, fields: Any) -> Any:
    try:
        return kind(**fields)
    except (TypeError, ValueError) as error:
        raise InputError(f"the model's {kind.__name__} cannot be read: {error}") from error
