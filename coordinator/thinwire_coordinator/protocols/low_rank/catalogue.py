"""The list of low-rank protocols. The command line reads it, so it imports none until asked."""

import functools
import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from thinwire_coordinator.protocols.low_rank.interface import Protocol

# Each module has a PROTOCOL. A plan lists them in this order.
_MODULES = {
    "fss": "fss.protocol",
    "power": "power.protocol",
    "kvw": "one_shot.kvw",
    "adaptive-compress": "one_shot.adaptive_compress",
    "bwz": "one_shot.bwz",
    "bwz-sparse": "one_shot.bwz_sparse",
    "lanczos": "exact.lanczos",
    "tsqr": "exact.tsqr",
    "lobpcg": "lobpcg.protocol",
}
NAMES = tuple(_MODULES)


@functools.cache
def protocols() -> dict[str, "Protocol"]:
    return {
        name: importlib.import_module(f"{__package__}.{module}").PROTOCOL
        for name, module in _MODULES.items()
    }
