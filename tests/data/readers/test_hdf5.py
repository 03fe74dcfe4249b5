"""What HDF5 files, and MATLAB's among them, declare about a dataset."""

import h5py
import numpy as np
import pytest
import scipy.sparse as sp

MATRIX = np.arange(12.0).reshape(4, 3)


def write_matlab(path, **variables):
    """As `save -v7.3` does: transposed, behind a header."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            if sp.issparse(value):
                node = file.create_group(name)
                node.update(
                    data=value.data, ir=np.uint64(value.indices), jc=np.uint64(value.indptr)
                )
                node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            else:
                node = file.create_dataset(name, data=value.T)
            node.attrs["MATLAB_class"] = np.bytes_("char" if value.dtype == "u2" else "double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file, Platform: GLNXA64".ljust(124) + b"\0\2IM")


@pytest.mark.parametrize("layout", [np.array, sp.csc_array])
def test_matlab(site, layout):
    write_matlab(site.folder / "a.mat", X=layout(MATRIX), title=np.uint16([[72, 105]]))
    for name in ("a.mat", "a.mat:X"):
        assert site.values(site.open(name)) == MATRIX.tolist()
    assert "is a MATLAB char" in site.refusal(None, name="a.mat:title")
    whole = (site.folder / "a.mat").read_bytes()
    assert "a.mat cannot be read" in site.refusal(whole[:-20], name="a.mat")


def test_matlab_in_blocks_and_as_plain_hdf5(site):
    write_matlab(site.folder / "a.mat", X=np.tile(MATRIX, (5, 1)))
    for flags in ("--memory 400", "--format hdf5"):
        assert site.values(site.open("a.mat", flags)) == 5 * MATRIX.tolist()


def test_a_virtual_dataset_needs_its_sources(site):
    layout = h5py.VirtualLayout((4, 3), "f8")
    for half in (0, 1):
        with h5py.File(site.folder / f"{half}.h5", "w") as file:
            file["x"] = MATRIX[2 * half : 2 * half + 2]
        layout[2 * half : 2 * half + 2] = h5py.VirtualSource(f"{half}.h5", "x", (2, 3))
    with h5py.File(site.folder / "all.h5", "w") as file:
        file.create_virtual_dataset("x", layout)
    assert site.values(site.open("all.h5")) == MATRIX.tolist()
    with h5py.File(site.folder / "1.h5", "w") as file:
        file["y"] = MATRIX
    assert "source 1.h5:x is gone" in site.refusal(None, name="all.h5")
    (site.folder / "0.h5").unlink()
    assert "source 0.h5:x is gone" in site.refusal(None, name="all.h5")


def test_values_that_are_not_there_do_not_pass_in_silence(site):
    with h5py.File(site.folder / "a.h5", "w") as file:
        file.create_dataset("half", (4, 3), "f8", chunks=(2, 3))[:2] = 1
        raw = site.write(MATRIX.tobytes()[:-8], "raw.bin")
        file.create_dataset("outside", (4, 3), "f8", external=[(str(raw), 0, 96)])
    assert "never written, and is read as 0" in site.open("a.h5:half").notes[0]
    assert "raw.bin, which is cut short" in site.refusal(None, name="a.h5:outside")


def test_dimension_scales_label_the_rows_and_columns(site):
    with h5py.File(site.folder / "a.h5", "w") as file:
        file.update(x=MATRIX, ids=[7, 8, 9, 10], names=[b"a", b"b", b"c"])
        for axis, name in enumerate(("ids", "names")):
            file[name].make_scale()
            file["x"].dims[axis].attach_scale(file[name])
    table = site.open("a.h5:x")
    assert (table.rows, table.columns) == (["7", "8", "9", "10"], ["a", "b", "c"])
