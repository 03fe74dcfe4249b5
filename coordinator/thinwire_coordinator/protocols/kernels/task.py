"""Finds the protocol for a task of the kernel family."""

from thinwire_common.mentions import opt
from thinwire_common.v1 import kernels_pb2 as pb
from thinwire_coordinator.protocols.kernels import feature_pca, kernel_matrix, ridge, spsd
from thinwire_coordinator.protocols.low_rank import task as low_rank
from thinwire_coordinator.protocols.rounds import Conversation, Outcome, Run


def conduct(
    run: Run, task: pb.SpsdTask | pb.FeaturePcaTask | pb.RidgeTask
) -> Conversation[Outcome]:
    if isinstance(task, pb.RidgeTask):
        return ridge.conduct(run, task)
    if isinstance(task, pb.FeaturePcaTask):
        return feature_pca.conduct(run, task)
    return kernel_matrix.conduct(run, task) if task.HasField("kernel") else spsd.conduct(run, task)


def obstacle_to_masks(run: Run, task: pb.SpsdTask | pb.FeaturePcaTask | pb.RidgeTask) -> str | None:
    if isinstance(task, pb.SpsdTask):
        return "spsd cannot be masked: it needs more than sums over the sites"
    if isinstance(task, pb.FeaturePcaTask) and task.kernel.name == "rbf":
        return low_rank.obstacle_to_masks(run, task.pca)
    if isinstance(task, pb.FeaturePcaTask):
        return (
            f"polynomial {opt.features} cannot be masked: an overflow would name its site; "
            f"{opt.features('fourier')} can be"
        )
    if task.folds > 1:
        return (
            f"{opt.folds(task.folds)} cannot be masked: folds tell a site's rows apart; leave it "
            "out, for generalised cross-validation"
        )
    return None
