"""What a site says of itself in a masked run."""

from thinwire_common.v1.core_steps_pb2 import Description
from thinwire_server.masking.conditions import MaskConditions

# These tell of the software, the shape, the labels and the kind of data. Any other field stays.
_VISIBLE = frozenset(
    {
        "wire_version",
        "revision",
        "statistics",
        "sampler_fingerprint",
        "instance",
        "withholds_raw",
        "keeps_models",
        "rows",
        "columns",
        "columns_fingerprint",
        "rows_fingerprint",
        "dropped_rows",
        "has_row_hints",
        "units",
        "is_sparse",
        "is_log",
        "is_corpus",
        "is_unprepared",
        "has_variants",
        "has_grid",
        "needs_components",
    }
)
_NOTES_STAY = "it has notes on its data, which stay in its own log in a masked run"


def without_values(full: Description, conditions: MaskConditions) -> Description:
    return Description(
        **{field.name: value for field, value in full.ListFields() if field.name in _VISIBLE},
        stored=full.rows * full.columns,
        busy_columns=full.columns,
        notes=[_NOTES_STAY] if full.notes else [],
        requires_masks=conditions.are_required,
        site_name=conditions.name,
    )
