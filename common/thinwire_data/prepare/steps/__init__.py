"""The steps of preparation, in the order in which they are done."""

import pkgutil
from typing import Any

from thinwire_data.prepare.step import Step

_ORDER = (
    "one_hot:OneHot",
    "numeric_only:NumericOnly",
    "masked_points:MaskedPoints",
    "allele_scaling:AlleleScaling",
    "fill_means:FillMeans",
    "normalize_rows:NormalizeRows",
    "entrywise:Entrywise",
    "area_weights:AreaWeights",
)
STEPS: list[type[Step[Any]]] = [pkgutil.resolve_name(f"{__name__}.{line}") for line in _ORDER]
