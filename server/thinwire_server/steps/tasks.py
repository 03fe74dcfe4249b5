"""The steps that each task takes, for a site that allows only some. A statistic names its own.

A run's name for its task is only the coordinator's word. So the site also keeps the set of allowed
tasks that take all the run's steps so far, and refuses a step that would leave none.
"""

from collections.abc import Collection

from google.protobuf.message import Message

from thinwire_common import limits
from thinwire_common.errors import InputError, RefusedError
from thinwire_common.mentions import opt
from thinwire_common.v1.kernels_pb2 import MapToFeatures
from thinwire_data.sums import released
from thinwire_data.sums.declaration import ANALYSES, OF_FEATURES, Statistic, declared
from thinwire_server.session import Session

_ANY = "Open Close Batch KeepModel"
_SETUP = """
    ListColumns ListRows ListRowHints SampleSpellings ShowSpelling Place ListText ListGrid Arrange
    ApplyRecipe OfferKey AgreeKeys Resend Keep
"""
_SCALING = "Moments Standardise"
_LOW_RANK = "Multiply Fold Survey Coreset Examine Triangle Extend Correct Gram"
_ROW_SAMPLES = "PickRows WeighResiduals WeighShare DrawRows FetchDrawnRows FactorInSpan CombineRows"
_COUNTS = "WeighCounts DrawKeys LookUpKeys"
_OWN = {
    "pca": (_SETUP, _SCALING, _LOW_RANK, _ROW_SAMPLES),
    "svd": (_SETUP, _SCALING, _LOW_RANK, _ROW_SAMPLES),
    "kernel-pca": (_SETUP, _SCALING, "MapToFeatures"),
    OF_FEATURES: (_LOW_RANK,),
    "kmeans": (_SETUP, _SCALING, _LOW_RANK, "GroupRows MoveCentres AssignRows"),
    "cx": (_SETUP, _SCALING, _LOW_RANK, "FetchColumns FitColumns MultiplyRowGram FetchRows"),
    "css": (_SETUP, "DrawVectors RegressVectors"),
    "nmf": (
        _SETUP,
        "NonNegativeTriangle SurveyColumns FetchRows MultiplyColumns FitColumns",
        "Multiply FitWeights KeepWeights",
    ),
    "spsd": (
        _SETUP,
        _SCALING,
        "FindDiagonal SketchSquare FetchLandmarks MapToLandmarks RowCoordinates",
        "DrawLandmarks AddLandmarks MultiplyFactor",
    ),
    "ridge": (_SETUP, _SCALING, "NormalEquations"),
    "moments": (_SETUP, _COUNTS),
    "correlations": (_SETUP, _COUNTS),
    "embed": ("CountWords CountPairs MultiplyPairs KeepVectors",),
    "transform": (_SETUP, "WriteScores"),
    ANALYSES: (_SETUP, "Standardise"),
}
# By the names of the steps' messages.
STEPS = {task: frozenset(" ".join([_ANY, *groups]).split()) for task, groups in _OWN.items()}
# These make the share anew.
_FROM_THE_SHARD = ("Place", "Arrange", "ApplyRecipe")


class _Mapped:
    """The share has been replaced by its random features."""


def all_tasks() -> list[str]:
    named = {task for statistic in declared().values() for task in statistic.tasks}
    return [x for x in [*STEPS, *sorted(named - set(STEPS))] if x not in (OF_FEATURES, ANALYSES)]


def step_names() -> list[str]:
    """All that a site's log may give as a step."""
    older = (step_type.DESCRIPTOR.name for step_type in released.TYPES)
    return sorted({*older, *declared()}.union(*STEPS.values()))


def known_tasks(names: Collection[str]) -> frozenset[str]:
    if unknown := sorted(set(names) - set(all_tasks())) or ([] if names else [""]):
        raise InputError(
            f"{opt.allow_tasks} takes some of {', '.join(all_tasks())}, not {unknown[0]!r}"
        )
    return frozenset(names)


def admit_task(session: Session, task: str) -> None:
    """An older coordinator names none."""
    if task:
        session.task = task[: limits.NAME_LENGTH]
        _narrow(session, {task}, f"the run is of {session.task}")


def admit_step(session: Session, step: Message | Statistic) -> None:
    if session.possible_tasks is None:
        return
    if isinstance(step, Statistic):
        name, tasks = step.name, step.tasks
    else:
        name = step.DESCRIPTOR.name
        tasks = frozenset(task for task, steps in STEPS.items() if name in steps)
    if isinstance(step, MapToFeatures):
        session.keep(_Mapped())
    elif name in _FROM_THE_SHARD:
        session.forget(_Mapped)
    if OF_FEATURES in tasks and session.find(_Mapped) is not None:
        tasks |= {"kernel-pca"}
    takers = [x for x in all_tasks() if x in tasks or (ANALYSES in tasks and x not in STEPS)]
    run = f"a run of {session.task}" if session.task else "the run"
    _narrow(session, takers, f"{run} asks for {name}, a step of {', '.join(takers) or 'no task'}")


def _narrow(session: Session, tasks: Collection[str], why: str) -> None:
    if session.possible_tasks is None:
        return
    session.possible_tasks = session.possible_tasks.intersection(tasks)
    if not session.possible_tasks:
        allowed = ", ".join(sorted(session.site.allowed_tasks or ()))
        raise RefusedError(
            f"this site allows only {allowed} (`thinwire serve --allow-tasks`), and {why}"
        )
