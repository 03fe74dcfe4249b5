"""Optional dependencies, imported on use."""

import importlib
from typing import Any

from thinwire_common.errors import InputError


class MissingExtraError(InputError, ImportError):
    """An optional dependency is not installed."""


def require(module: str, extra: str, lead: str = "") -> Any:
    """Import `module`, or say which extra brings it, after `lead`."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{lead}this needs {module}; install it with: pip install 'thinwire[{extra}]'"
        ) from error
