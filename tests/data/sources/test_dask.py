"""Shards that are Dask arrays, on a cluster of real processes."""

import os
import pickle
import threading

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from distributed import Client, LocalCluster

from tests.support.clusters import run
from tests.support.command import thinwire
from tests.support.live import Process, coordinating, eventually
from tests.support.matrices import Oracle, spread, with_spectrum
from thinwire import PCA, InputError, PeerError, Shards, load
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_data.origins import Origin
from thinwire_data.readers.options import ReadOptions
from thinwire_data.sources import dask_arrays
from thinwire_server import holding

X = with_spectrum(np.random.default_rng(0), 400, 30, 0.7 ** np.arange(30)) + 0.01
ORACLE = Oracle(X, 3, centre=True)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, processes=True, **options) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        yield connected
        dask_arrays._connect(connected.scheduler.address).close()


def test_steps_run_on_the_workers(client):
    table = dask_arrays.as_table(da.from_array(X, chunks=(50, 7)).rechunk({0: 20}), "x", client)
    seen = list(table.matrix.map_blocks(lambda block, start: (start, block.shape, os.getpid())))
    assert sum(shape[0] for _, shape, _ in seen) == 400 and {s[1][1] for s in seen} == {30}
    assert {pid for *_, pid in seen} <= set(client.run(os.getpid).values()) - {os.getpid()}


def test_only_small_results_leave_the_workers(client, monkeypatch):
    """The 96 MB are made on the workers, and everything that this process fetches is weighed."""
    noise = da.random.default_rng(0).standard_normal((120_000, 100), chunks=(30_000, -1))
    array = client.persist(noise * 0.8 ** np.arange(100) + 3)
    fetched, gather = [], Client.gather

    def weighed(*arguments, **options):
        fetched.append(len(pickle.dumps(results := gather(*arguments, **options))))
        return results

    monkeypatch.setattr(Client, "gather", weighed)
    with dask.config.set(scheduler=client):
        model = PCA(3).fit(array)
    np.testing.assert_allclose(model.explained_variance_, [1, 0.64, 0.64**2], rtol=0.03)
    assert 0 < sum(fetched) < array.nbytes / 20


@pytest.mark.parametrize("form", ["npy", "blocks", "sparse", "published"])
def test_a_server_loads_onto_its_cluster(client, tmp_path, form):
    path, options = tmp_path / "x.npy", ReadOptions(memory=100_000 if form == "blocks" else None)
    np.save(path, X)
    if form == "sparse":
        sp.save_npz(path := tmp_path / "x.npz", sp.csr_array(X))
    if form == "published":
        client.publish_dataset(x=da.from_array(X, chunks=(200, 30)))
        path = "dask:x"
    table = dask_arrays.read(str(path), options, client.scheduler.address)
    pids = set(table.matrix.map_blocks(lambda *_: os.getpid()))
    assert pids <= set(client.run(os.getpid).values()) and (form == "published" or len(pids) == 2)
    result = run([table], "rows", LowRankTask(centre=True, k=3, eps=0.01), transport="grpc")
    assert ORACLE.ratio(result.arrays["components"]) <= 1.01


def test_a_served_dask_site_is_fitted_and_scored_from_the_command_line(client, tmp_path):
    frame, model = pd.DataFrame(X).add_prefix("c"), tmp_path / "model.npz"
    client.publish_dataset(frame=dd.from_pandas(frame, npartitions=2))
    site = ("--dask", client.scheduler.address, "--data", "x=dask:frame", "--output", tmp_path)
    with Process("serve", "--listen", "127.0.0.1:0", "--log-format", "json", *site) as server:
        address = server.event("listening")["address"]
        with coordinating([address]) as coordinator:
            data = ("--coordinator", coordinator, "--dataset", "x", "--json")
            assert thinwire("pca", "-k", 3, "--out", model, *data).json["shape"] == [400, 30]
            (written,) = thinwire("transform", model, *data).json["written"]
    assert ORACLE.ratio(load(model).components_) <= 1.01
    scores = pd.read_csv(tmp_path / written["files"][0])
    np.testing.assert_allclose(scores, load(model).transform(frame), atol=1e-12)


def test_a_server_is_not_ready_while_dask_lacks_its_data(client, tmp_path):
    np.save(path := tmp_path / "x.npy", X)
    site = ("--dask", client.scheduler.address, "--data", f"x={path}")
    with Process("serve", "--listen", "127.0.0.1:0", "--log-format", "json", *site) as server:
        address = server.event("listening")["address"]
        path.rename(tmp_path / "away")
        client.restart_workers(sorted(client.nthreads())[:1])
        eventually(lambda: "not ready" in thinwire("health", address).err)
        with coordinating([address]) as coordinator:
            data = ("--coordinator", coordinator, "--json")
            status = thinwire("status", *data)
            assert status.status == 1 and "has lost the dataset 'x'" in status.out
            assert "has lost" in thinwire("pca", "-k", 3, "--dataset", "x", *data).err
            np.save(path, X[:300])
            assert thinwire("pca", "-k", 3, "--dataset", "x", *data).json["shape"] == [300, 30]
        eventually(lambda: thinwire("health", address).status == 0)


def test_a_dataset_that_is_published_anew_is_picked_up(client, monkeypatch):
    monkeypatch.setattr(holding, "SETTLING_SECONDS", 0)
    client.publish_dataset(daily=client.persist(da.from_array(X, chunks=(200, 30))))
    held = holding.Holding(
        "x", Origin("dask:daily", ReadOptions(), False, client.scheduler.address)
    )
    assert held.current()[0] is held.current()[0]
    client.publish_dataset(daily=da.from_array(X[:100]), override=True)
    assert held.current()[0].shape == (100, 30)


def test_an_unknown_dataset_and_lost_data_are_errors(client):
    with pytest.raises(InputError, match="no published dataset 'nothing'"):
        dask_arrays.read("dask:nothing", ReadOptions(), client.scheduler.address)
    array = client.persist(da.from_array(X + 1, chunks=(200, 30)))
    table = dask_arrays.as_table(array, "x", client)
    client.cancel(array, force=True)
    with pytest.raises(PeerError, match="Dask cluster"):
        list(table.matrix.map_blocks(lambda block, _: block.sum()))


@pytest.mark.parametrize(
    ("partition", "protocol"),
    [("rows", "fss"), ("rows", "tsqr"), ("columns", "auto"), ("sum", "power"), ("sum", "kvw")],
)
def test_estimators_take_dask_arrays(partition, protocol):
    pieces = [da.from_array(piece, chunks=(90, 8)) for piece in spread(X, partition, 2)]
    model = PCA(3, protocol=protocol, eps=0.05).fit(Shards(pieces, partition))
    assert ORACLE.ratio(model.components_) <= 1.05


def test_a_dask_array_is_transformed_lazily():
    model, touched = PCA(3).fit(X), threading.Event()
    array = da.from_array(X, chunks=(90, 30)).map_blocks(lambda b: touched.set() or b, meta=X[:0])
    scores = model.transform(array)
    assert scores.shape == (400, 3) and not touched.is_set()
    np.testing.assert_allclose(scores.compute(), model.transform(X), atol=1e-12)


def test_frames_filters_and_empty_blocks():
    frame = pd.DataFrame(X).add_prefix("c").assign(place=np.arange(400))
    lazy = dd.from_pandas(frame, npartitions=4)
    model, kept = PCA(3, eps=0).fit(lazy[lazy.place >= 150]), frame[150:]
    assert list(model.feature_names_in_) == list(frame.columns)
    scores = model.transform(lazy[list(frame.columns[::-1])]).compute()
    np.testing.assert_allclose(scores, PCA(3, eps=0).fit(kept).transform(frame), atol=1e-9)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (da.ones(5), "2 dimensions"),
        (da.ones((5, 2), dtype=complex), "not real numbers"),
        (da.from_array(np.where(np.arange(400)[:, None] == 250, np.nan, X), 100), "row 251"),
        (da.from_array(X, 100).map_blocks(lambda b: b[1:], dtype=float), "declares"),
        (da.from_array(X, 100).map_blocks(lambda b: b, meta=np.ones((0, 0), int)), "declares"),
        (da.ma.masked_greater(da.from_array(X), 0), "masked"),
    ],
)
def test_a_bad_array_is_refused(array, message):
    with pytest.raises(InputError, match=message):
        PCA(1).fit(array)
