"""For tests of preparation."""

from pathlib import Path

import numpy as np
import pandas as pd

from tests.support.clusters import cluster_over, handlers_for
from thinwire.models.model_file import read_model
from thinwire.models.scoring import site_task
from thinwire.runs.running import execute
from thinwire_coordinator.links.transport import InProcessTransport
from thinwire_data.readers.load import read_table


def held(path):
    """A file as a server holds it."""
    return read_table(str(path), unprepared=True)


def table(frame, name):
    frame.to_csv(f"{name}.csv", index=False)
    return held(f"{name}.csv")


def served(pieces, **terms):
    return cluster_over(map(InProcessTransport, handlers_for(pieces, **terms)))


def assert_is_pca_of(model, matrix, scale=1):
    """Returns the scores of `matrix`, which the model's preparation and `scale` should give."""
    centred, k = matrix - matrix.mean(axis=0), len(model.components_)
    _, values, vectors = np.linalg.svd(centred, full_matrices=False)
    np.testing.assert_allclose(model.singular_values_, values[:k], rtol=1e-7)
    np.testing.assert_allclose(abs(model.components_ @ vectors[:k].T), np.eye(k), atol=1e-6)
    np.testing.assert_allclose(model.mean_ / scale, matrix.mean(axis=0), atol=1e-8)
    return centred @ model.components_.T


def scores_at_sites(pieces, model, folder, partition="rows", match="same"):
    """Each site writes to FOLDER/siteN."""
    folders = [Path(folder, f"site{n + 1}") for n in range(len(pieces))]
    pairs = zip(pieces, folders, strict=True)
    handlers = [handlers_for([piece], output_folder=own)[0] for piece, own in pairs]
    with cluster_over(map(InProcessTransport, handlers)) as cluster:
        data = cluster.dataset("data", partition, match=match)
        written = execute(data, site_task(read_model(model), model)).run.written

    def read(site, file):
        path = folders[site] / written[site]["files"][file]
        return pd.read_csv(path).filter(like="component").to_numpy()

    parts = [read(site, 0) for site in range(len(pieces))]
    return np.vstack(parts) if partition == "rows" else sum(parts) + read(0, 1)
