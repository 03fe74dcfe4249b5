"""What a masked run may have done to a site's data. It follows from the steps' own terms."""

from typing import Any

import numpy as np

from thinwire_common.errors import RefusedError
from thinwire_common.v1.preparation_pb2 import ApplyRecipe, Arrange
from thinwire_data.prepare import wire
from thinwire_data.prepare.step import Step, Where


def admit(request: ApplyRecipe | Arrange, partition: str) -> None:
    for step in wire.decode(request):
        # Sums of a few functions of one entry's shares would give each share.
        is_settled = isinstance(request, ApplyRecipe)
        if partition == "sum" and is_settled and not step.is_linear:
            raise RefusedError("under masks, the shares of a sum take only steps that are linear")
        if step.terms.masked is None or step.under(partition) is not Where.AT_SITES:
            raise RefusedError(f"{step.title} cannot be part of a masked run under {partition}")
        if partition == "rows" and any(step.learns_vectors[x].along_rows for x in step.vectors):
            raise RefusedError("under masks, no step may tell stacked rows apart")
        _require_ranges(step)


def _require_ranges(step: Step[Any]) -> None:
    is_number = isinstance(step.choice, int | float) and not isinstance(step.choice, bool)
    for name, numbers in {
        **({step.name: step.choice} if is_number else {}),
        **step.vectors,
    }.items():
        least, most = (step.terms.masked or {}).get(name, (0, 0))
        if not np.all((numbers == 0) | ((numbers >= least) & (numbers <= most))):
            what = step.title if name == step.name else f"the {name} of {step.title}"
            raise RefusedError(f"under masks, {what} must be from {least:g} to {most:g}, or 0")
