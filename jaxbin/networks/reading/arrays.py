"""Adjacency matrices that NumPy, SciPy or MATLAB saved. Nothing in them is unpickled."""

import contextlib
import io
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.io import loadmat

from jaxbin.core import checks
from jaxbin.io.packing import Contents
from jaxbin.io.text import Text
from jaxbin.networks.adjacency import require_graph_memory
from jaxbin.networks.reading.file_edges import FileEdges, of_matrix

_ROWS = ("data", "indices", "indptr", "shape")
_COMPRESSED, _BLOCK = 15, 2**14  # MATLAB's type of a compressed variable; bytes inflated at once


def read_array(file: Contents, text: Text, variable: str | None) -> FileEdges:
    """The one square matrix in the file, or the one called `variable`."""
    if file.kind == "mat":
        _require_small(file)
    with _damage_explained(text):
        found = dict(_matlab(file.data) if file.kind == "mat" else _numpy(file.data))
    square = [name for name, m in found.items() if m.ndim == 2 and m.shape[0] == m.shape[1] > 1]
    if variable is None and len(square) != 1:
        shapes = ", ".join(f"{name!r} of shape {matrix.shape}" for name, matrix in found.items())
        advice = "Pass variable= to pick one." if square else "Save pairs of nodes as a CSV file."
        raise text.error(
            None,
            f"must hold one square matrix of numbers, but has {shapes or 'none':.300}. {advice}",
        )
    matrix = found[square[0] if variable is None else checks.choice("variable", variable, found)]
    require_graph_memory(size := text.node_count(0, str(max(matrix.shape, default=0))), 0)
    with _damage_explained(text):
        if hasattr(matrix, "check_format"):  # indices out of range would crash SciPy
            matrix.check_format(full_check=True)
        edges = of_matrix(text, matrix)
    return edges.named(range(1, size + 1)) if file.kind == "mat" else edges


@contextlib.contextmanager
def _damage_explained(text: Text) -> Iterator[None]:
    try:
        yield
    except NotImplementedError:
        raise text.error(None, "is in MATLAB's format 7.3. Save it again with -v7.") from None
    except Exception as error:  # these libraries raise every kind, for a damaged file
        raise text.error(None, f"cannot be read as a matrix: {error!s:.200}") from None


def _numpy(data: bytes) -> Iterator[tuple[str, Any]]:
    loaded = np.load(io.BytesIO(data), allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        yield "array", loaded
        return
    if "format" in loaded and "shape" in loaded:
        yield "matrix", sparse.load_npz(io.BytesIO(data))
        return
    # Collections of graphs for machine learning hold adj_data, adj_indices and so on.
    stems = [name.removesuffix("indptr") for name in loaded if name.endswith("indptr")]
    for stem in stems:
        *arrays, shape = (loaded[stem + part] for part in _ROWS)
        yield stem.rstrip("_.") or "matrix", sparse.csr_array(tuple(arrays), shape=shape)
    for name in [] if stems else loaded:
        with contextlib.suppress(ValueError):  # an array of pickled objects
            if (array := loaded[name]).dtype.kind in "biuf":
                yield name, array


def _matlab(data: bytes) -> Iterator[tuple[str, Any]]:
    def matrices(name: str, value: Any) -> Iterator[tuple[str, Any]]:
        if sparse.issparse(value) or (hasattr(value, "dtype") and value.dtype.kind in "biuf"):
            yield name, value
        elif isinstance(value, np.ndarray) and value.size == 1:
            for field in value.dtype.names or ():  # as SuiteSparse's Problem.A
                yield from matrices(f"{name}.{field}", value.flat[0][field])

    for name, value in loadmat(io.BytesIO(data), spmatrix=False).items():
        yield from matrices(name, value) if not name.startswith("__") else ()


def _require_small(file: Contents) -> None:
    """Measure what the compressed variables expand to, since SciPy sets no bound on it."""
    data, place, size = memoryview(file.data), 128, 0
    order = "<" if file.data[126:128] == b"IM" else ">"
    while place + 8 <= len(data):
        kind, length = struct.unpack_from(f"{order}II", data, place)
        stream, place = data[place + 8 : place + 8 + length], place + 8 + length
        inflater = zlib.decompressobj()
        with contextlib.suppress(zlib.error):  # SciPy will report the damage
            for start in range(0, len(stream) * (kind == _COMPRESSED), _BLOCK):
                size += len(inflater.decompress(stream[start : start + _BLOCK]))
                file.require_room(size)
