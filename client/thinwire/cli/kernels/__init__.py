"""`thinwire spsd`, `ridge` and `predict`, and `--features` on `thinwire pca`."""

from thinwire.cli.kernels import feature_pca, predict, ridge, spsd
from thinwire.cli.options import Commands


def register(commands: Commands) -> None:
    for module in (spsd, feature_pca, ridge, predict):
        module.register(commands)
