"""AnnData and 10x files give cells by genes, with their names."""

import gzip
import io

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp

from thinwire import PCA, Shards

COUNTS = np.random.default_rng(0).poisson(1.5, (6, 4)).astype(np.int32)
CELLS, GENES = [f"AC{n}-1" for n in range(6)], ["Dl", "dl", "CD4", "MT-CO1"]
IDS = [f"ENSG{n}" for n in range(4)]


def cells(layout=sp.csr_matrix, genes=GENES):
    obs, var = pd.DataFrame(index=CELLS), pd.DataFrame({"gene_ids": IDS}, genes)
    return anndata.AnnData(layout(COUNTS), obs, var)


@pytest.fixture(autouse=True)
def text_that_anndata_can_write():
    with pd.option_context("future.infer_string", False):
        yield


def write_tenx_hdf5(path, genes=GENES, kinds=("Gene Expression",) * 4, genome=None):
    matrix = sp.csc_array(COUNTS.T)
    arrays = {name: getattr(matrix, name) for name in ("data", "indices", "indptr", "shape")}
    labels = {"gene_names": genes, "genes": IDS}
    if genome is None:
        labels = {"features/name": genes, "features/id": IDS, "features/feature_type": kinds}
    with h5py.File(path, "a") as file:
        for name, texts in (labels | {"barcodes": CELLS}).items():
            arrays[name] = np.array(texts, "S")
        for name, array in arrays.items():
            file[f"{genome or 'matrix'}/{name}"] = array


def write_tenx_folder(site, prefix="outs/", features="features", packed=".gz", barcodes=CELLS):
    scipy.io.mmwrite(matrix := io.BytesIO(), sp.coo_array(COUNTS.T))
    kind = "\tGene Expression" * (features == "features")
    files = {
        "matrix.mtx": matrix.getvalue(),
        "barcodes.tsv": "".join(f"{cell}\n" for cell in barcodes).encode(),
        f"{features}.tsv": "".join(
            f"{id_}\t{gene}{kind}\n" for id_, gene in zip(IDS, GENES, strict=True)
        ).encode(),
    }
    for name, data in files.items():
        site.write(gzip.compress(data) if packed else data, prefix + name + packed)


def assert_is_counts(site, table, is_sparse=True):
    assert site.values(table) == COUNTS.tolist()
    assert (table.rows, table.columns, table.is_scientific) == (CELLS, GENES, True)
    assert sp.issparse(table.matrix) == is_sparse


@pytest.mark.parametrize("layout", [sp.csr_matrix, sp.csc_matrix, np.array])
@pytest.mark.parametrize("member", ["", ":/X"])
def test_h5ad(site, layout, member):
    cells(layout).write_h5ad(site.folder / "a.h5ad")
    assert_is_counts(site, site.open(f"a.h5ad{member}"), layout is not np.array)
    assert_is_counts(site, site.open(f"a.h5ad{member}", "--memory 800"), layout is not np.array)


def test_an_index_that_is_not_a_plain_array(site):
    cells().write_h5ad(site.folder / "a.h5ad")
    with h5py.File(site.folder / "a.h5ad", "a") as file:
        anndata.io.write_elem(file["var"], "_index", pd.Categorical(GENES))
    assert_is_counts(site, site.open("a.h5ad"))


def test_the_other_matrices_of_an_h5ad(site):
    data = cells()
    data.raw = data
    data = data[:, :2].copy()
    data.layers["twice"], data.obsm["X_pca"] = 2 * data.X, np.ones((6, 3))
    data.write_h5ad(site.folder / "a.h5ad")
    assert_is_counts(site, site.open("a.h5ad:raw"))
    assert site.values(site.open("a.h5ad:twice")) == (2 * COUNTS[:, :2]).tolist()
    embedded = site.open("a.h5ad:obsm/X_pca")
    assert (embedded.rows, embedded.columns, embedded.matrix.shape) == (CELLS, None, (6, 3))
    assert "'X', 'raw/X', 'layers/twice'" in site.refusal(None, name="a.h5ad:counts")


def test_dense_h5ad_is_matched_by_gene(site):
    data = cells(np.array)
    data[:3].copy().write_h5ad(site.folder / "a.h5ad")
    data[3:, ::-1].copy().write_h5ad(site.folder / "b.h5ad")
    expected = PCA(2, eps=0).fit(COUNTS)
    for pieces in ([site.open("a.h5ad:/X"), site.open("b.h5ad:/X")], [data[:3], data[3:, ::-1]]):
        model = PCA(2, eps=0).fit(Shards(pieces))
        np.testing.assert_allclose(model.components_, expected.components_, atol=1e-8)
        assert list(model.feature_names_in_) == GENES
    scores = model.transform(cells()[:, ::-1])
    np.testing.assert_allclose(scores, expected.transform(COUNTS), atol=1e-8)


@pytest.mark.parametrize("genome", [None, "GRCh38"])
def test_tenx_hdf5(site, genome):
    write_tenx_hdf5(site.folder / "a.h5", genome=genome)
    assert_is_counts(site, site.open("a.h5"))


def test_one_of_two_genomes_must_be_chosen(site):
    for genome in ("hg19", "mm10"):
        write_tenx_hdf5(site.folder / "a.h5", genome=genome)
    assert "'hg19', 'mm10'" in site.refusal(None, name="a.h5")
    assert_is_counts(site, site.open("a.h5:mm10"))


def test_shared_symbols_get_ids_and_antibodies_are_left_out(site):
    kinds = ["Gene Expression"] * 3 + ["Antibody Capture"]
    write_tenx_hdf5(site.folder / "a.h5", ["A", "B", "A", "CD3"], kinds)
    table = site.open("a.h5")
    assert table.columns == ["A (ENSG0)", "B", "A (ENSG2)"]
    assert "'Antibody Capture'" in table.notes[0]
    assert site.values(site.open("a.h5", "--columns CD3")) == COUNTS[:, 3:].tolist()


@pytest.mark.parametrize(
    ("prefix", "features", "packed", "location"),
    [
        ("outs/", "features", ".gz", "outs"),
        ("outs/", "genes", "", "outs"),
        ("outs/", "features", ".gz", "outs/matrix.mtx.gz"),
        ("outs/GSM1_", "features", ".gz", "outs/*"),
    ],
)
def test_tenx_folder(site, prefix, features, packed, location):
    write_tenx_folder(site, prefix, features, packed)
    assert_is_counts(site, site.open(location))


def test_the_samples_of_a_folder_are_stacked_but_not_a_sample_twice(site):
    write_tenx_folder(site, "outs/a_")
    write_tenx_folder(site, "outs/b_", barcodes=[cell + "b" for cell in CELLS])
    assert site.values(site.open("outs")) == 2 * COUNTS.tolist()
    for kind in ("raw", "filtered"):
        write_tenx_folder(site, f"run/{kind}_feature_bc_matrix/")
    assert "the same cells twice" in site.refusal(None, name="run")


def test_a_folder_whose_lists_do_not_fit_is_refused(site):
    write_tenx_folder(site, barcodes=CELLS[:-1])
    assert "6 cells and 4 genes, but 5 cells" in site.refusal(None, name="outs")
    (site.folder / "outs/barcodes.tsv.gz").unlink()
    assert "has no barcodes.tsv beside it" in site.refusal(None, name="outs")


@pytest.mark.parametrize("name", ["a.h5", "a.h5ad"])
def test_damage_is_named(site, name):
    path = site.folder / name
    write_tenx_hdf5(path) if name == "a.h5" else cells().write_h5ad(path)
    whole = path.read_bytes()
    with h5py.File(path, "a") as file:
        file["matrix/indices" if name == "a.h5" else "X/indices"][0] = 99
    assert f"{name} is damaged" in site.refusal(None, name=name)
    for length in (0, 5, 100, len(whole) // 2, len(whole) - 1):
        assert name in site.refusal(whole[:length], name=name)
