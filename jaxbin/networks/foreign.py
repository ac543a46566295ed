"""Networks of other libraries: igraph, graph-tool and pandas. The first two are never imported."""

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


def _from_igraph(graph: Any) -> nx.Graph:
    attributes = {name: graph.vs[name] for name in graph.vs.attributes()}
    weights = graph.es["weight"] if "weight" in graph.es.attributes() else None
    ids = range(graph.vcount())
    return _built(ids, attributes, graph.get_edgelist(), weights, graph.is_directed())


def _from_graph_tool(graph: Any) -> nx.Graph:
    ids = graph.get_vertices().tolist()  # a filtered graph leaves gaps
    attributes = {name: [values[v] for v in ids] for name, values in graph.vp.items()}
    weights = graph.get_edges([graph.ep["weight"]])[:, 2].tolist() if "weight" in graph.ep else None
    return _built(ids, attributes, graph.get_edges().tolist(), weights, graph.is_directed())


def _built(ids: Any, attributes: dict[str, list], pairs: Any, weights: Any, directed: bool) -> Any:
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
    edges = zip(pairs, weights or [1] * len(pairs), strict=True)
    graph.add_weighted_edges_from((label[u], label[v], weight) for (u, v), weight in edges)
    return graph


def _from_frame(frame: Any) -> nx.Graph:
    """A row for each edge; or an adjacency matrix, if the rows are labelled as the columns are."""
    from jaxbin.networks.reading.names import named_ends, twin_names

    names = [str(name) for name in frame.columns]
    is_square = len(frame) > 2 and set(frame.index) == set(frame.columns)
    if is_square and len(frame) == len(names):
        if not np.isfinite(matrix := frame.loc[frame.columns].to_numpy(float)).all():
            raise ValueError("The adjacency matrix holds NaN or infinity. Use 0 where no edge is.")
        kind = nx.Graph if (matrix == matrix.T).all() else nx.DiGraph
        return nx.from_pandas_adjacency(frame, create_using=kind)
    ends = named_ends(names) or twin_names(names) or ((0, 1) if len(names) == 2 else None)
    if ends is None:
        raise ValueError(
            f"The DataFrame has the columns {names!r:.200}, and no two are named as source and "
            "target are. Pass just those with the nodes, as in frame[['caller', 'callee']]."
        )
    pairs = frame.iloc[:, list(ends)]
    for row in pairs.index[pairs.isna().any(axis=1)]:
        raise ValueError(f"Row {row!r} of the DataFrame lacks a node: an edge needs two.")
    column = next((i for i, name in enumerate(names) if name.lower() == "weight"), None)
    weights = [1] * len(frame) if column is None else frame.iloc[:, column].tolist()
    if column is not None and frame.iloc[:, column].eq(0).any():
        warn(
            "The DataFrame's rows of weight 0 were read as edges, but may stand for the absence of "
            "one. If so, drop those rows. If not, drop the column.",
            AmbiguousFileWarning,
        )
    graph = nx.MultiGraph()
    columns = (pairs.iloc[:, end].tolist() for end in (0, 1))
    graph.add_weighted_edges_from(zip(*columns, weights, strict=True))
    return graph
