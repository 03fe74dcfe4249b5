"""Spark MLlib's RowMatrix, on a standalone cluster of executor processes on this machine."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyspark
import scipy.sparse as sp
from pyspark.mllib.linalg import Vectors
from pyspark.mllib.linalg.distributed import RowMatrix

from benchmarks.peers.measuring import Job, Solver, cores, measure, read_shard
from thinwire_common.arrays import Array

_EXECUTOR_MEGABYTES = 2048


@contextlib.contextmanager
def started(job: Job) -> Iterator[Solver]:
    with _context(job) as spark:
        vectors = spark.parallelize(job.paths, len(job.paths)).flatMap(_vectors)
        # Cached on the Java side, or every pass would fetch the rows from Python again.
        loaded = RowMatrix(vectors)  # named, since freeing it frees its Java twin
        rows = loaded._java_matrix_wrapper._java_model.rows().cache()
        rows.count()
        matrix_of = spark._jvm.org.apache.spark.mllib.linalg.distributed.RowMatrix
        yield lambda settings, seed: measure(lambda: _components(RowMatrix(matrix_of(rows)), job))


def _context(job: Job) -> Any:
    # Spark's workers write under its home, so it gets a home of links in the scratch folder.
    installed, home = Path(pyspark.__file__).parent, Path(job.scratch, "spark")
    home.mkdir()
    for name in ("bin", "jars", "python"):
        (home / name).symlink_to(installed / name)
    scala = next(installed.glob("jars/spark-core_*")).name.split("_")[1].split("-")[0]
    os.environ.update(
        SPARK_HOME=str(home),
        SPARK_SCALA_VERSION=scala,
        SPARK_LOCAL_IP="127.0.0.1",
        SPARK_LOCAL_HOSTNAME="localhost",
        SPARK_LOCAL_DIRS=job.scratch,
        PYSPARK_PYTHON=sys.executable,
    )
    executors = min(cores(), len(job.paths))
    settings = {
        "spark.master": f"local-cluster[{executors},{cores() // executors},{_EXECUTOR_MEGABYTES}]",
        "spark.app.name": "peers",
        "spark.executor.memory": f"{_EXECUTOR_MEGABYTES}m",
        "spark.driver.memory": "3g",
        "spark.executorEnv.PYTHONPATH": os.pathsep.join(sys.path),
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "ERROR",
    }
    return pyspark.SparkContext(conf=pyspark.SparkConf().setAll(list(settings.items())))


def _vectors(path: str) -> Iterator[Any]:
    shard = read_shard(path).astype(np.float64)
    if not sp.issparse(shard):
        yield from map(Vectors.dense, shard)
        return
    shard.sort_indices()
    for row in map(slice, shard.indptr[:-1], shard.indptr[1:]):
        yield Vectors.sparse(shard.shape[1], shard.indices[row], shard.data[row])


def _components(matrix: Any, job: Job) -> Array:
    found = matrix.computePrincipalComponents(job.k) if job.centre else matrix.computeSVD(job.k).V
    return np.asarray(found.toArray().T)
