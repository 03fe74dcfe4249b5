"""What each step that is no declared statistic may do in a masked run. All else is refused."""

import enum
from collections.abc import Callable
from typing import Any

from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.v1.preparation_pb2 import ApplyRecipe, Arrange, ListText
from thinwire_server.masking import preparation


class Exposure(enum.Enum):
    # Its reply is visible, and holds shapes, labels or keys. No later sum depends on it.
    VISIBLE = enum.auto()
    # It changes what later sums mean, so masks are bound to it. Its reply holds no values.
    SETTING = enum.auto()
    # Every matrix of its reply is a term of a sum, and is masked. The reply holds nothing else.
    SUM = enum.auto()


# Whether a step is safe under a partition.
Rule = Callable[[Any, str], bool]


def _always(step: Any, partition: str) -> bool:
    return True


def _unless_stacked(step: Any, partition: str) -> bool:
    """For a step that tells rows apart. Each stacked row is one site's."""
    return partition != "rows"


def _unless_added(step: Any, partition: str) -> bool:
    """For one that is not linear. A few functions of one entry's shares would give each away."""
    return partition != "sum"


def _multiply(step: pb.Multiply, partition: str) -> bool:
    rules = (_unless_added if own.gram else _unless_stacked for own in step.products)
    return not step.exact and all(rule(step, partition) for rule in rules)


def _extend(step: pb.Extend, partition: str) -> bool:
    rule = _unless_stacked if step.begin.two_sided else _unless_added
    return not step.HasField("begin") or rule(step, partition)


def _list_text(step: ListText, partition: str) -> bool:
    return not step.one_hot  # categories leave only as a term of a sum


def _by_its_steps(step: ApplyRecipe | Arrange, partition: str) -> bool:
    preparation.admit(step, partition)  # which says what it refuses
    return True


_STEPS: list[tuple[Exposure, Rule, str]] = [
    (Exposure.VISIBLE, _always, "ListColumns ListGrid OfferKey Close KeepModel Batch"),
    (Exposure.VISIBLE, _unless_stacked, "ListRows ListRowHints SampleSpellings ShowSpelling"),
    (Exposure.VISIBLE, _list_text, "ListText"),
    (Exposure.SETTING, _always, "Place Standardise Keep"),
    (Exposure.SETTING, _unless_stacked, "Fold"),
    (Exposure.SETTING, _unless_added, "AssignRows KeepWeights MapToFeatures"),
    (Exposure.SETTING, _by_its_steps, "Arrange ApplyRecipe"),
    (Exposure.SUM, _always, "AgreeKeys Resend Correct"),
    (Exposure.SUM, _unless_added, "SurveyColumns FitWeights Gram"),
    (Exposure.SUM, _multiply, "Multiply"),
    (Exposure.SUM, _extend, "Extend"),
]
# By the name of the step's message.
DECLARED = {name: (exposure, rule) for exposure, rule, names in _STEPS for name in names.split()}
