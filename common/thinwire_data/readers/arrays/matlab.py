"""One matrix of a MATLAB 7.3 file, which is HDF5 behind a header."""

import numpy as np

from thinwire_common.errors import InputError
from thinwire_data.labels.spelling import as_label
from thinwire_data.readers.arrays import hdf5
from thinwire_data.readers.base.array_frame import ArrayFrame, choose_member, compressed_rows
from thinwire_data.readers.base.frame import Opening, check_fits

_NUMERIC = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def open_frame(opening: Opening) -> ArrayFrame:
    source = opening.source
    with hdf5.opened(source) as file:
        paths: list[str] = []
        file.visit(paths.append)
        classes = {
            path: as_label(file[path].attrs.get("MATLAB_class"))
            for path in paths
            if not path.startswith("#")
        }
        path = (source.member or "").strip("/").replace(".", "/")
        if path not in classes:
            path = choose_member([path for path in classes if classes[path] in _NUMERIC], source)
        node = file[path]
        if classes[path] not in _NUMERIC:
            raise InputError(f"{source.name} is a MATLAB {classes[path]}, not a matrix of numbers")
        if node.attrs.get("MATLAB_empty"):
            raise InputError(f"{source.name} is an empty matrix")
        if hdf5.is_dataset(node):
            if node.dtype.names == ("real", "imag"):
                raise InputError(
                    f"{source.name} holds complex numbers; only real ones are supported"
                )
            return hdf5.dense_frame(node, opening, is_transposed=True)
        check_fits(sum(part.nbytes for part in node.values()), opening.options.memory, source.name)
        # A matrix of zeros has neither values nor their rows.
        data, indices = (node[name][()] if name in node else np.empty(0) for name in ("data", "ir"))
        shape = len(node["jc"]) - 1, int(node.attrs["MATLAB_sparse"])
        matrix = compressed_rows(data, indices, node["jc"][()], shape, source.name)
        return ArrayFrame.holding(source, matrix.T.tocsr())
