"""Networks of other libraries: igraph, graph-tool and pandas. The first two are never imported."""

import datetime
import numbers
from collections.abc import Iterable
from typing import Any

import networkx as nx
import numpy as np

from jaxbin.core.notices import AmbiguousFileWarning, warn


def as_networkx(network: Any) -> Any:
    """A networkx graph with the same nodes, edges and node attributes; or else `network` itself."""
    packages = {kind.__module__.partition(".")[0] for kind in type(network).__mro__}
    if "igraph" in packages and hasattr(network, "get_edgelist"):
        return _from_igraph(network)
    if "graph_tool" in packages and hasattr(network, "get_edges"):
        return _from_graph_tool(network)
    if "pandas" in packages and hasattr(network, "columns"):
        return _from_frame(network)
    return network


def is_quantity(value: object) -> bool:
    """Whether an edge's datum is a number or a time that could be meant to set it apart."""
    if isinstance(value, datetime.date | datetime.timedelta | np.datetime64):
        return True
    return isinstance(value, numbers.Number) and not isinstance(value, bool) and value != 1


def _from_igraph(graph: Any) -> nx.Graph:
    attributes = {name: graph.vs[name] for name in graph.vs.attributes()}
    data = {name: graph.es[name] for name in graph.es.attributes() if name != "_nx_multiedge_key"}
    return _built(
        range(graph.vcount()), attributes, graph.get_edgelist(), data, graph.is_directed()
    )


def _from_graph_tool(graph: Any) -> nx.Graph:
    ids = graph.get_vertices().tolist()  # a filtered graph leaves gaps
    attributes = {name: [values[v] for v in ids] for name, values in graph.vp.items()}
    data = {name: [values[edge] for edge in graph.edges()] for name, values in graph.ep.items()}
    return _built(ids, attributes, graph.get_edges().tolist(), data, graph.is_directed())


def _built(
    ids: Any, attributes: dict[str, list], pairs: Any, data: dict[str, list], directed: bool
) -> Any:
    """Nodes are labelled by their attribute "name" if that tells them apart, and else by id."""
    names = attributes.get("_nx_name", attributes.get("name", ids))  # igraph keeps networkx's so
    if None in names or len(set(names)) < len(ids):
        warn("Some nodes share a name or have none, so all are labelled by their indices.")
        names = ids
    graph, label = (
        nx.MultiDiGraph() if directed else nx.MultiGraph(),
        dict(zip(ids, names, strict=True)),
    )
    graph.add_nodes_from(
        (name, {key: values[i] for key, values in attributes.items()})
        for i, name in enumerate(names)
    )
    return _with_edges(graph, [(label[u], label[v]) for u, v in pairs], data)


def _with_edges(graph: nx.Graph, pairs: Iterable[Any], data: dict[Any, list]) -> nx.Graph:
    graph.add_edges_from(
        (u, v, {name: values[row] for name, values in data.items() if values[row] is not None})
        for row, (u, v) in enumerate(pairs)
    )
    return graph


def _from_frame(frame: Any) -> nx.Graph:
    """A row for each edge, an adjacency matrix, or a table of counts."""
    from jaxbin.networks import frames  # It loads pandas.

    graph = nx.MultiGraph()
    if frames.is_cross_table(frame):
        frame, labels = frames.cross_table_rows(frame)
        graph.add_nodes_from(labels)
    elif frames.is_matrix_frame(frame):
        frame = frames.square_frame(frame)
        if not np.isfinite(matrix := frame.to_numpy(float)).all():
            raise ValueError("The adjacency matrix holds NaN or infinity. Use 0 where no edge is.")
        kind = nx.Graph if (matrix == matrix.T).all() else nx.DiGraph
        return nx.from_pandas_adjacency(frame, create_using=kind)
    advice = "Pass just those with the nodes, as in frame[['caller', 'callee']]."
    ends = frames.end_columns(frame, advice)
    pairs = frame.iloc[:, list(ends)]
    for row in pairs.index[pairs.isna().any(axis=1)]:
        raise ValueError(f"Row {row!r} of the DataFrame lacks a node: an edge needs two.")
    data = {
        "weight" if str(name).lower() == "weight" else name: frame.iloc[:, place].tolist()
        for place, name in reversed(list(enumerate(frame.columns)))
        if place not in ends
    }
    if any(isinstance(weight, numbers.Number) and weight == 0 for weight in data.get("weight", ())):
        warn(
            "The DataFrame's rows of weight 0 were read as edges, but may stand for the absence of "
            "one. If so, drop those rows. If not, drop the column.",
            AmbiguousFileWarning,
        )
    nodes = frames.of_one_kind(pairs.iloc[:, 0], pairs.iloc[:, 1]).tolist()
    edges = zip(nodes[: len(pairs)], nodes[len(pairs) :], strict=True)
    return _with_edges(graph, edges, dict(reversed(data.items())))
