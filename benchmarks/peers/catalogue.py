"""The peers: what each can run, and its settings from the cheapest to the most accurate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from benchmarks.peers.measuring import Settings
from benchmarks.workloads import Workload

# Past this, a dense copy or a Gram matrix takes many gigabytes.
_WIDEST_DENSE = 10_000


@dataclass(frozen=True)
class Peer:
    title: str
    # "module:function" in this package: a context manager from a Job to a Solver.
    entry: str
    ladder: Sequence[Settings] = ({},)
    fits: Callable[[Workload], bool] = lambda workload: True
    one_process: bool = False
    can_be_stopped: bool = True  # while the others are timed
    # The module that an optional peer needs, and the extra that installs it.
    optional: tuple[str, str] | None = None


def _narrow(workload: Workload) -> bool:
    return bool(workload.shards[0].shape[1] <= _WIDEST_DENSE)


def _svds(solver: str) -> Peer:
    ladder = [{"tol": tolerance} for tolerance in (0.5, 0.3, 0.1, 0.03, 0.01, 0.001, 0)]
    return Peer(f"SciPy svds, {solver.upper()}", f"pooled:{solver}", ladder, one_process=True)


THINWIRE = Peer("thinwire", "thinwire_servers:started")
PEERS = {
    "sklearn": Peer(
        "scikit-learn PCA",
        "pooled:sklearn_pca",
        [{}, {"svd_solver": "arpack"}],
        fits=lambda workload: workload.centre,
        one_process=True,
    ),
    "randomized": Peer(
        "scikit-learn randomized_svd",
        "pooled:sklearn_randomized",
        [{"n_iter": count} for count in (*range(8), 10, 14, 20, 30, 45)],
        one_process=True,
    ),
    "arpack": _svds("arpack"),
    "propack": _svds("propack"),
    "dask": Peer(
        "Dask svd_compressed",
        "dask_cluster:started",
        [{"n_power_iter": count} for count in (*range(6), 8, 12, 20)],
        fits=_narrow,
    ),
    "mpi": Peer(
        "MPI Gram matrix", "mpi_gram:started", fits=_narrow, optional=("mpi4py", "bench-mpi")
    ),
    "spark": Peer(
        "Spark MLlib",
        "spark_cluster:started",
        fits=lambda workload: workload.partition == "rows",
        can_be_stopped=False,  # its driver does not always come back
        optional=("pyspark", "bench-spark"),
    ),
}
