"""Keeps released pickles loading. They name each class by the module that it was in then."""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

# A released module, and where the classes that pickles take from it are now.
MOVED = {
    "thinwire.decomposition": "thinwire.decomposition.estimators",
    "thinwire.embedding": "thinwire.embedding.estimator",
    "thinwire.frequency": "thinwire.frequency.sums",
    "thinwire.history": "thinwire.runs.history",
    "thinwire.kernels": "thinwire",
    "thinwire.result": "thinwire.runs.result",
    "thinwire.selection": "thinwire",
    "thinwire.shards": "thinwire.inputs.shards",
    "thinwire.tables": "thinwire.inputs.tables",
    "thinwire.word_vectors": "thinwire.embedding.word_vectors",
    "thinwire_common.kernels.features": "thinwire_common.methods.kernels.features",
    "thinwire_common.kernels.functions": "thinwire_common.methods.kernels.functions",
    "thinwire_common.methods.preparing.choices": "thinwire_data.prepare.released",
    "thinwire_common.selection.coresets": "thinwire_common.methods.subsets.coresets",
    "thinwire_server.readers.options": "thinwire_data.readers.options",
}


def install() -> None:
    sys.meta_path.insert(0, _Finder())


class _Finder:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        # Any package above a released module may be gone too, except the topmost.
        if path is None or not any(f"{old}.".startswith(f"{name}.") for old in MOVED):
            return None
        spec = PathFinder.find_spec(name, path) or ModuleSpec(name, None, is_package=True)
        spec.loader = _Loader(spec.loader)  # type: ignore[assignment]
        return spec


class _Loader:
    """Loads the package that now has the name, if there is one, and adds the moved classes."""

    def __init__(self, own_loader: Any) -> None:
        self._own_loader = own_loader

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: Any) -> None:
        def moved(name: str) -> Any:
            # Classes alone: `from package import submodule` asks here first.
            if module.__name__ in MOVED and name[:1].isupper():
                return getattr(importlib.import_module(MOVED[module.__name__]), name)
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

        module.__getattr__ = moved
        if self._own_loader:
            module.__loader__ = module.__spec__.loader = self._own_loader
            self._own_loader.exec_module(module)
