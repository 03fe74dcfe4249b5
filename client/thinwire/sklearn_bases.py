"""scikit-learn's base classes where it is installed, and the little we need of them where not."""

import importlib.util
import inspect
from typing import TYPE_CHECKING, Any, Self

from thinwire_common import extras
from thinwire_common.errors import InputError

if not TYPE_CHECKING and importlib.util.find_spec("sklearn"):
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, TransformerMixin
    from sklearn.exceptions import NotFittedError as _NotFitted
else:

    class BaseEstimator:
        def get_params(self, deep: bool = True) -> dict[str, Any]:
            names = sorted(inspect.signature(type(self)).parameters)
            return {name: getattr(self, name) for name in names}

        def set_params(self, **params: Any) -> Self:
            if unknown := sorted(params.keys() - self.get_params().keys()):
                raise InputError(f"{type(self).__name__} has no parameter {unknown[0]!r}")
            vars(self).update(params)
            return self

        def __sklearn_tags__(self) -> Any:
            return extras.require("sklearn", "sklearn")

        def __repr__(self) -> str:
            changed = (
                f"{name}={getattr(self, name)!r}"
                for name, parameter in inspect.signature(type(self)).parameters.items()
                if repr(getattr(self, name)) != repr(parameter.default)
            )
            return f"{type(self).__name__}({', '.join(changed)})"

    class TransformerMixin:
        def set_output(self, *, transform: str | None = None) -> Any:
            return extras.require("sklearn", "sklearn")

    class _Scored:
        def score(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
            return extras.require("sklearn", "sklearn")

    class ClassifierMixin(_Scored):
        pass

    class RegressorMixin(_Scored):
        pass

    class _NotFitted(AttributeError):
        pass


class NotFittedError(InputError, _NotFitted):
    """The estimator was used before `fit`."""


__all__ = [
    "BaseEstimator",
    "ClassifierMixin",
    "NotFittedError",
    "RegressorMixin",
    "TransformerMixin",
]
