"""Any graph that a user passes, as a simple undirected graph in compressed rows."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import networkx as nx
import numpy as np


class Adjacency(NamedTuple):
    """The neighbours of node i are `indices[indptr[i]:indptr[i + 1]]`, in increasing order."""

    indptr: np.ndarray
    indices: np.ndarray
    labels: Sequence[Hashable]


def as_adjacency(graph: Any) -> Adjacency:
    """The simple undirected graph behind a networkx graph."""
    if not isinstance(graph, nx.Graph):
        raise TypeError(f"network must be Degrees or a networkx graph, not {type(graph).__name__}.")
    matrix = nx.to_scipy_sparse_array(graph, weight=None, format="csr")
    matrix.sort_indices()
    return Adjacency(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), list(graph))


def degree_sequence(graph: Any) -> np.ndarray:
    """The degree of each node in the simple undirected graph."""
    return np.diff(as_adjacency(graph).indptr)
