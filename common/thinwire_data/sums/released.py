"""The wire steps by which releases before declared sums asked for statistics."""

from collections.abc import Mapping
from typing import Any

from google.protobuf.message import Message

from thinwire_common.errors import InputError
from thinwire_common.v1.kernels_pb2 import ScatterFeatures, SumFeatures
from thinwire_common.v1.masks_pb2 import ColumnSums
from thinwire_common.v1.preparation_pb2 import Tally, TallyLabels
from thinwire_common.v1.selection_pb2 import SumClusters

# The argument that is the whole step.
_WHOLE = "request"
# For each statistic: the step, its `kind` if it has one, and the fields that are arguments.
STEPS: dict[str, tuple[type[Message], int | None, tuple[str, ...]]] = {
    "column_sums": (ColumnSums, ColumnSums.KIND_VALUES, ("single",)),
    "column_squares": (ColumnSums, ColumnSums.KIND_SQUARES, ()),
    "share_sizes": (ColumnSums, ColumnSums.KIND_SIZES, ()),
    "energy": (ColumnSums, ColumnSums.KIND_ENERGY, ("single",)),
    "energies_along": (ColumnSums, ColumnSums.KIND_FIT, ("basis",)),
    "present_values": (Tally, Tally.KIND_VALUES, ()),
    "allele_counts": (Tally, Tally.KIND_ALLELES, ()),
    "row_totals": (Tally, Tally.KIND_ROW_TOTALS, ()),
    "strand_doubts": (Tally, Tally.KIND_STRAND_DOUBTS, ()),
    "category_counts": (TallyLabels, None, ("column", "cells", "digits")),
    "class_counts": (TallyLabels, None, ("cells", "digits")),
    "feature_sums": (SumFeatures, None, (_WHOLE,)),
    "feature_scatter": (ScatterFeatures, None, (_WHOLE,)),
    "cluster_sums": (SumClusters, None, (_WHOLE,)),
}
TYPES = tuple({step_type for step_type, _, _ in STEPS.values()})


def to_step(name: str, arguments: Mapping[str, Any]) -> Message:
    step_type, kind, fields = STEPS[name]
    given = {field: arguments[field] for field in fields}
    return given.get(_WHOLE) or step_type(**given, **{} if kind is None else {"kind": kind})


def from_step(step: Any) -> tuple[str, dict[str, Any]]:
    for name, (step_type, kind, fields) in STEPS.items():
        is_alike = isinstance(step, step_type) and getattr(step, "kind", None) == kind
        if is_alike and ("column" not in fields or step.HasField("column")):
            return name, {x: step if x == _WHOLE else getattr(step, x) for x in fields}
    raise InputError(f"this site does not give that kind of {step.DESCRIPTOR.name}")
