"""The format version of a model: the least whose readers would skip nothing that it needs."""

from thinwire.runs.result import Result, RunReport
from thinwire_data.prepare.stored import NAMED_STEPS

PLAIN, WITH_PREPARATION, _WITH_LATER_PARTS, WITH_NAMED_STEPS = KNOWN = 1, 2, 3, 4


def version_of(result: Result) -> int:
    run, preparation = result.run, getattr(result.run, "preparation", {})
    # From this version on, a reader refuses a step that it does not know by its name.
    if NAMED_STEPS in preparation:
        return WITH_NAMED_STEPS
    has_rbf_features = hasattr(run, "features") and run.kernel["name"] == "rbf"
    has_linear_fit = has_linear_part(run) or "fallback_weights" in result.arrays
    if has_rbf_features or has_linear_fit or getattr(run, "general", False):
        return _WITH_LATER_PARTS
    return WITH_PREPARATION if preparation else PLAIN


def has_linear_part(run: RunReport) -> bool:
    """Whether a ridge model weighs the columns as well as their features."""
    return getattr(run, "linear_part", "none") != "none"
