"""AnnData's .h5ad files. Only the one matrix and its labels are read, of all that they hold."""

from dataclasses import replace
from typing import Any

from thinwire_common.errors import InputError
from thinwire_common.extras import require
from thinwire_data.labels.names import index_of, listed_briefly
from thinwire_data.labels.spelling import as_label
from thinwire_data.readers.arrays import hdf5
from thinwire_data.readers.base.array_frame import ArrayFrame, compressed_rows
from thinwire_data.readers.base.frame import Opening, check_fits
from thinwire_data.readers.base.source import Source
from thinwire_data.readers.cells.genes import check_shape, distinct_names


def recognises(sources: list[Source]) -> bool:
    with hdf5.opened(sources[0]) as file:
        return "obs" in file and "var" in file and ("X" in file or "layers" in file)


def open_frame(opening: Opening) -> ArrayFrame:
    source = opening.source
    with hdf5.opened(source) as file:
        inner = [f"{group}/{name}" for group in ("layers", "obsm") for name in file.get(group, ())]
        matrices = [path for path in ("X", "raw/X", *inner) if path in file]
        member = (source.member or "X").strip("/")
        spellings = (member, f"{member}/X", f"layers/{member}", f"obsm/{member}")
        path = next((path for path in spellings if path in matrices), None)
        if path is None and hdf5.is_dataset(file.get(member)):
            return hdf5.open_frame(opening)
        if path is None:
            raise InputError(
                f"{source.name} has no matrix {member!r}; choose one as in FILE:NAME, from "
                f"{listed_briefly(matrices) or 'none'}"
            )
        node = file[path]
        frame = hdf5.dense_frame(node, opening) if hdf5.is_dataset(node) else _sparse(node, opening)
        cells, genes = _index(file["obs"]), None
        if not path.startswith("obsm/"):
            table = file["raw/var" if path == "raw/X" else "var"]
            genes = _index(table)
            if len(set(genes)) < len(genes) and not hdf5.is_dataset(table) and "gene_ids" in table:
                genes = distinct_names(genes, _column(table["gene_ids"]))
        check_shape(frame.shape, len(cells), len(genes or range(frame.shape[1])), source.name)
        return replace(frame, names=genes, row_labels=cells)


def annotation(source: Source, name: str) -> dict[str, str] | None:
    """A column of `obs`, by barcode, with "" for a gap. None if there is no such column."""
    with hdf5.opened(source) as file:
        obs = file["obs"]
        if hdf5.is_dataset(obs):
            return None
        names = list(obs)
        if (index := index_of(name, names)) is None:
            return None
        node = obs[names[index]]
        cells = _column(node)
        if "categories" in node.attrs:  # before AnnData 0.8, codes refer to a list kept apart
            categories = [*hdf5.labels_of(file[node.attrs["categories"]]), ""]
            cells = [categories[code] for code in node[()]]
        return dict(zip(_index(obs), cells, strict=True))


def _sparse(group: Any, opening: Opening) -> ArrayFrame:
    source, attributes = opening.source, group.attrs
    layout = as_label(attributes.get("encoding-type", attributes.get("h5sparse_format")))
    if not layout.startswith(("csr", "csc")):
        raise InputError(f"{source.name}: {group.name} is a {layout or 'group'}, not a matrix")
    parts = [group[name] for name in ("data", "indices", "indptr")]
    check_fits(sum(part.nbytes for part in parts), opening.options.memory, source.name)
    data, indices, starts = (part[()] for part in parts)
    rows, columns = map(int, attributes.get("shape", attributes.get("h5sparse_shape")))
    if layout.startswith("csr"):
        matrix = compressed_rows(data, indices, starts, (rows, columns), source.name)
    else:
        matrix = compressed_rows(data, indices, starts, (columns, rows), source.name).T.tocsr()
    return ArrayFrame.holding(source, matrix)


def _index(table: Any) -> list[str]:
    if hdf5.is_dataset(table):  # the earliest files keep a table as records
        return hdf5.labels_of(table[table.dtype.names[0]])
    return _column(table[as_label(table.attrs["_index"])])


def _column(node: Any) -> list[str]:
    """AnnData takes a second to import, so it is asked only for what is not a plain array."""
    if hdf5.is_dataset(node):
        return hdf5.labels_of(node)
    return list(map(as_label, require("anndata.io", "cells").read_elem(node)))
