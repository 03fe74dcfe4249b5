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
