"""Any graph that a user passes, as a simple undirected graph in compressed rows."""

import contextlib
import numbers
import os
from collections.abc import Hashable, Iterable, Iterator, Sequence
from itertools import chain, pairwise
from operator import methodcaller
from typing import Any, NamedTuple, Protocol, runtime_checkable

import networkx as nx
import numpy as np
from scipy import sparse

from jaxbin.core.limits import MAX_NODES, require_memory
from jaxbin.core.notices import counted, first_few, warn
from jaxbin.core.progress import progress_bar
from jaxbin.networks.foreign import as_networkx, is_quantity

# What networkx's dictionaries take, labels included.
_BYTES_PER_NODE = 500
_BYTES_PER_EDGE = 200

_values = methodcaller("values")


class Adjacency(NamedTuple):
    """The neighbours of node i are `indices[indptr[i]:indptr[i + 1]]`, in increasing order."""

    indptr: np.ndarray
    indices: np.ndarray
    labels: Sequence[Hashable]


class Edges(NamedTuple):
    """A graph as it was given: edge e joins the nodes at `sources[e]` and `targets[e]`."""

    sources: np.ndarray
    targets: np.ndarray
    labels: Sequence[Hashable]
    directed: bool = False
    weighted: bool = False
    attributes: Sequence[dict[str, Any]] = ()  # of each node, if they were asked for
    other_data: Sequence[Hashable] = ()  # the names of numbers on the edges, besides the weight

    def rows(self, kept: np.ndarray) -> "Edges":
        """Only these edges, among the same nodes."""
        return self._replace(sources=self.sources[kept], targets=self.targets[kept])


@runtime_checkable
class OnGraph(Protocol):
    """A network that is built on a simple graph, as `Groups` is."""

    _adjacency: Adjacency


def as_adjacency(graph: object) -> Adjacency:
    """The simple undirected graph behind any graph, table of edges or sparse adjacency matrix.

    One warning says what was simplified. Nodes are in the order of their labels wherever those
    can be sorted, so the result does not depend on the order in which a graph was built.
    """
    if isinstance(graph, Adjacency):
        return graph
    if getattr(graph, "_links", None) is not None:
        raise ValueError(
            "This needs a simple graph, and would ignore the weights, directions, layers and times "
            "of the Links. Use solve or simulate with a model from jaxbin.models."
        )
    if isinstance(graph, OnGraph):
        return graph._adjacency
    if isinstance(given := as_networkx(graph), nx.Graph):
        edges = graph_edges(given)
    elif sparse.issparse(given) and _is_simple(given):
        indptr, indices = given.indptr.astype(np.int64), given.indices.astype(np.int32)
        return Adjacency(indptr, indices, range(given.shape[0]))
    elif sparse.issparse(given):
        edges = matrix_edges(given)
    else:
        raise TypeError(
            "network must be Degrees, Groups, Links, a graph of networkx, igraph or graph-tool, "
            "a DataFrame of edges or a scipy sparse adjacency matrix, not "
            f"{type(graph).__name__}.{advice_for(graph)}"
        )
    if not edges.labels:
        raise ValueError("network has no nodes.")
    adjacency, changes = simplify(edges)
    if changes:
        is_lossy = edges.directed or edges.weighted or edges.other_data
        advice = " To keep weights, directions, layers and times, pass jaxbin.Links(network, ...)."
        warn(f"The network was {changes}{advice * bool(is_lossy)}")
    return adjacency


def degree_sequence(graph: object) -> np.ndarray:
    """The degree of each node in the simple undirected graph."""
    return np.diff(as_adjacency(graph).indptr)


def as_simple_graph(graph: object, progress: bool | None = None) -> nx.Graph:
    """A new simple undirected networkx graph, from anything that `as_adjacency` takes."""
    indptr, indices, labels = as_adjacency(graph)
    require_graph_memory(len(labels), indices.size // 2)
    nodes = np.fromiter(labels, object, len(labels))
    neighbours, attributes = nodes[indices], _edge_attributes(indptr, indices)
    simple = nx.Graph()
    simple.add_nodes_from(nodes)
    # Filling networkx's rows one after another spares add_edges_from's jumps through memory.
    with progress_bar(indices.size, "Building the graph", progress) as bar:
        spans = pairwise(indptr.tolist())
        for (_, row), (start, end) in zip(simple.adjacency(), spans, strict=True):
            row.update(zip(neighbours[start:end], attributes[start:end], strict=True))
            bar.update(end - start)
    return simple


def _edge_attributes(indptr: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """An empty dict for each entry of `indices`. An edge's two entries share theirs."""
    places = np.arange(indices.size)
    mirror = sparse.csr_array((places, indices, indptr), (indptr.size - 1,) * 2).tocsc().data
    first = places < mirror
    attributes = np.empty(indices.size, object)
    attributes[first] = attributes[mirror[first]] = [{} for _ in range(indices.size // 2)]
    return attributes


def require_graph_memory(nodes: int, edges: int) -> None:
    """Refuse a networkx graph that this machine cannot hold."""
    require_memory(
        nodes * _BYTES_PER_NODE + edges * _BYTES_PER_EDGE,
        f"A networkx graph of {nodes:,} nodes and {edges:,} edges",
        "Pass the network as a scipy sparse matrix, or as its Degrees.",
    )


def simplify(edges: Edges) -> tuple[Adjacency, str]:
    """The simple undirected graph, and the end of a sentence on what changed, if anything did."""
    proper = edges.sources != edges.targets
    arcs = pattern(edges.sources[proper], edges.targets[proper], len(edges.labels))
    links = arcs + arcs.T
    links.sort_indices()
    loops = proper.size - np.count_nonzero(proper)
    duplicates = proper.size - loops - (arcs.nnz if edges.directed else links.nnz // 2)
    reverses = arcs.nnz - links.nnz // 2
    changes = {
        "ignored directions": edges.directed and proper.any(),
        f"dropped {counted(loops, 'self-loop')}": loops,
        f"merged {counted(duplicates, 'duplicate edge')}"
        + (
            f" ({reverses:,} in the opposite direction)" if reverses and not edges.directed else ""
        ): duplicates,
        "ignored weights": edges.weighted,
        f"ignored the edge data {first_few(edges.other_data)}": edges.other_data,
    }
    made = ", ".join(change for change, happened in changes.items() if happened)
    indptr, indices = links.indptr.astype(np.int64), links.indices.astype(np.int32)
    return Adjacency(indptr, indices, edges.labels), made and f"made simple and undirected: {made}."


def require_square(matrix: sparse.sparray) -> int:
    """The number of nodes of an adjacency matrix."""
    size = matrix.shape[0]
    if matrix.shape != (size, size):
        raise ValueError(f"An adjacency matrix must be square, not of shape {matrix.shape}.")
    if size > MAX_NODES:
        raise ValueError(f"network has {size:,} nodes, and the limit is {MAX_NODES:,}.")
    return size


def matrix_entries(matrix: sparse.sparray) -> sparse.coo_array:
    """The non-zero entries of an adjacency matrix."""
    require_square(matrix)
    entries = sparse.coo_array(matrix)
    if not np.isfinite(entries.data).all():
        raise ValueError("The adjacency matrix holds NaN or infinity. Use 0 where no edge is.")
    summed = entries.tocsr()
    if not summed.data.all():
        # Repeated entries of a sparse matrix add up, and here some may have cancelled.
        entries = summed.tocoo()
    stored = entries.data != 0
    ends = (entries.row[stored], entries.col[stored])
    return sparse.coo_array((entries.data[stored], ends), entries.shape)


def matrix_edges(matrix: sparse.sparray) -> Edges:
    """The edges of a sparse adjacency matrix, whose nodes are 0 to N − 1."""
    entries = matrix_entries(matrix)
    rows, columns, size = entries.row, entries.col, entries.shape[0]
    arcs = pattern(rows, columns, size)
    directed = (arcs != arcs.T).nnz > 0
    once = directed | (rows <= columns)
    weighted = bool((entries.data != 1).any())
    return Edges(rows[once], columns[once], range(size), directed, weighted)


def _is_simple(matrix: sparse.sparray) -> bool:
    """Whether a sparse matrix already holds the compressed rows of a simple undirected graph."""
    size = matrix.shape[0]
    if matrix.format not in ("csr", "csc") or matrix.shape != (size, size):
        return False
    if not (0 < size <= MAX_NODES and matrix.has_canonical_format and (matrix.data == 1).all()):
        return False
    mirror = matrix.T.asformat(matrix.format)
    return (
        np.array_equal(matrix.indptr, mirror.indptr)
        and np.array_equal(matrix.indices, mirror.indices)
        and not matrix.diagonal().any()
    )


def pattern(rows: np.ndarray, columns: np.ndarray, size: int) -> sparse.csr_array:
    """Which pairs of nodes occur, however often."""
    return sparse.csr_array((np.ones(rows.size, bool), (rows, columns)), shape=(size, size))


def graph_edges(graph: nx.Graph) -> Edges:
    """The edges, and which numbers they have that a simple graph would lose."""
    edges, rows, _ = graph_rows(graph)
    weighted = False
    others: dict[Hashable, None] = {}
    for data in filter(None, rows):
        for name, value in data.items():
            if name == "weight":
                weighted = weighted or not isinstance(value, numbers.Real) or value != 1
            elif name not in others and type(value) is not str and is_quantity(value):
                others[name] = None
    return edges._replace(weighted=weighted, other_data=list(others))


def graph_rows(graph: nx.Graph) -> tuple[Edges, Iterator[dict[Hashable, object]], np.ndarray]:
    """Each edge once; the attributes as each node lists them; and which of those are the edges'."""
    # Every pass over the edges runs inside C iterators: this is on the way to each simulation.
    labels = in_order(graph)
    rows = list(map(dict(graph.adjacency()).__getitem__, labels))
    degrees = np.fromiter(map(len, rows), np.int64, len(rows))
    sources = np.repeat(np.arange(len(rows), dtype=np.int32), degrees)
    targets = _positions(labels, chain.from_iterable(rows), sources.size)
    attributes = chain.from_iterable(map(_values, rows))
    if graph.is_multigraph():
        bundles = list(attributes)
        copies = np.fromiter(map(len, bundles), np.int64, len(bundles))
        sources, targets = sources.repeat(copies), targets.repeat(copies)
        attributes = chain.from_iterable(map(_values, bundles))
    once = graph.is_directed() | (sources <= targets)
    edges = Edges(sources[once], targets[once], labels, graph.is_directed())
    return edges, attributes, once


def _positions(labels: list[Any], nodes: Iterable[Any], count: int) -> np.ndarray:
    """Where each of `count` nodes stands among the sorted labels."""
    if set(map(type, labels)) == {int} and labels[0] >= 0 and labels[-1] < 16 * len(labels):
        table = np.zeros(labels[-1] + 1, np.int32)
        table[labels] = np.arange(len(labels))
        return table[np.fromiter(nodes, np.int64, count)]
    positions = {label: i for i, label in enumerate(labels)}
    return np.fromiter(map(positions.__getitem__, nodes), np.int32, count)


def in_order(labels: Iterable[Any]) -> list[Any]:
    """The labels sorted, if they can be."""
    for key in (None, lambda label: (type(label).__name__, label)):
        with contextlib.suppress(TypeError, ValueError):
            return sorted(labels, key=key)
    return list(labels)


def advice_for(network: object) -> str:
    """A sentence on how to pass something that is nearly a network."""
    if isinstance(network, str | bytes | os.PathLike):
        name = f"{os.fsdecode(network)!r:.200}"
        return f" For a file, pass jaxbin.read_network({name}) or jaxbin.read_links({name})."
    if hasattr(network, "__array__") or isinstance(network, list | tuple):
        return (
            " For a dense adjacency matrix pass scipy.sparse.csr_array(matrix), for pairs of nodes"
            " networkx.from_edgelist(pairs), and for degrees Degrees.from_sequence(degrees)."
        )
    return ""
