"""`thinwire spsd`, `ridge` and `predict`, and `--features` on `thinwire pca`."""

from thinwire.cli.flags.options import Commands
from thinwire.cli.tasks.kernels import feature_pca, predict, ridge, spsd


def register(commands: Commands) -> None:
    for module in (spsd, feature_pca, ridge, predict):
        module.register(commands)
