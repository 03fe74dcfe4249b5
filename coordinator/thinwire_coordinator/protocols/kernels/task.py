"""Finds the protocol for a task of the kernel family."""

from thinwire_common.v1 import kernels_pb2 as pb
from thinwire_coordinator.protocols.kernels import feature_pca, landmarks, ridge, spsd
from thinwire_coordinator.protocols.rounds import Conversation, Outcome, Run


def conduct(
    run: Run, task: pb.SpsdTask | pb.FeaturePcaTask | pb.RidgeTask
) -> Conversation[Outcome]:
    if isinstance(task, pb.RidgeTask):
        return ridge.conduct(run, task)
    if isinstance(task, pb.FeaturePcaTask):
        return feature_pca.conduct(run, task)
    return landmarks.conduct(run, task) if task.HasField("kernel") else spsd.conduct(run, task)


def obstacle_to_masks(run: Run, task: pb.SpsdTask | pb.FeaturePcaTask | pb.RidgeTask) -> str | None:
    if isinstance(task, pb.SpsdTask):
        return "spsd cannot be masked: it needs more than sums over the sites"
    if isinstance(task, pb.FeaturePcaTask):
        return "--features cannot be masked: each site centres its features on its own mean"
    if task.folds > 1:
        return (
            f"--folds {task.folds} cannot be masked: folds tell a site's rows apart; "
            "leave it out, for generalised cross-validation"
        )
    return None
