"""NumPy's .npy and .npz, and SciPy's sparse matrices in the latter."""

import io
from dataclasses import replace
from tokenize import TokenError
from typing import Any

import numpy as np
from scipy import sparse

from wickgraph.formats.edges import Edge
from wickgraph.formats.instance import Instance, Options, bad_file, require_vertices
from wickgraph.formats.json_graphs import from_request
from wickgraph.formats.matrix import from_entries
from wickgraph.formats.packing import DAMAGE
from wickgraph.formats.tabular import read_cells
from wickgraph.formats.text import PLAIN, Row, Table
from wickgraph.runtime.arrays import Array

MAGIC = b"\x93NUMPY"


def arrays_of(data: bytes) -> dict[str, Array]:
    try:
        loaded = np.load(io.BytesIO(data), allow_pickle=False)
        return (
            {"array": loaded} if isinstance(loaded, np.ndarray) else {name: np.asarray(loaded[name]) for name in loaded}
        )
    except (*DAMAGE, MemoryError, SyntaxError, TokenError) as error:
        raise bad_file("file", f"it holds no plain arrays ({error}). Save numbers with numpy.save.") from None


def _sparse_matrix(data: bytes, options: Options, notes: list[str]) -> Instance:
    try:
        matrix = sparse.load_npz(io.BytesIO(data))
        if matrix.format in ("csr", "csc", "bsr"):
            matrix.check_format(full_check=True)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.dtype.kind not in "biuf":
            raise ValueError(f"it has the shape {matrix.shape} and holds {matrix.dtype}")
    except (*DAMAGE, KeyError, TypeError, AttributeError) as error:
        raise bad_file("file", f"it is not a square, real sparse matrix ({error}). Save one with save_npz.") from None
    require_vertices(matrix.shape[0])
    (matrix := matrix.tocoo()).sum_duplicates()
    listed = zip(matrix.row.tolist(), matrix.col.tolist(), (matrix.data + 0).tolist(), strict=True)
    entries = [Edge(f"entry {i}, {j}", i, j, PLAIN.number(f"entry {i}, {j}", str(value))) for i, j, value in listed]
    return from_entries(entries, range(matrix.shape[0]), "SciPy sparse matrix", options, notes)


def read_arrays(data: bytes, options: Options, notes: list[str]) -> list[Instance]:
    arrays = arrays_of(data)
    if {"format", "shape", "data"} <= arrays.keys():
        return [_sparse_matrix(data, options, notes)]
    if "edges" in arrays:
        document = {name: array.tolist() for name, array in arrays.items()}
        return [replace(from_request(document, options, notes), format="NumPy arrays")]
    array = next(iter(arrays.values()), np.zeros(0))
    if len(arrays) != 1 or array.ndim != 2 or array.size == 0 or array.dtype.kind not in "biuf":
        raise bad_file(
            "file", "expected one array of edges or one matrix, or arrays named edges and weights. Save those."
        )
    listed: Any = (array + 0).tolist()
    rows = [Row(line, list(map(str, values))) for line, values in enumerate(listed, 1)]
    header = None if array.shape == (3, 3) else False
    return [read_cells(Table(rows, False), replace(options, header=header), notes)]
