"""A few tiny graphs, and the ways to hand one over."""

from collections.abc import Callable
from typing import NamedTuple

import networkx as nx
import numpy as np
import pandas as pd
from scipy import sparse

import jaxbin as jb

NODES = 6
GRAPHS = {
    "kite": ((0, 1), (0, 2), (1, 2), (0, 3), (3, 4)),  # node 5 is isolated
    "domino": ((0, 1), (0, 2), (0, 4), (1, 3), (1, 5), (2, 3), (4, 5)),
    "prism": ((0, 1), (1, 2), (2, 0), (3, 4), (4, 5), (5, 3), (0, 3), (1, 4), (2, 5)),
}

# Labels for nodes and for groups. A float cannot tell the long integers apart.
LABELS = {
    "positions": tuple(range(NODES)),
    "long integers": tuple(2**60 + 3 * index for index in range(NODES)),
    "strings": ("10", "9", "a/b", "Zoë [x]", "_$y$", "default"),
    "tuples": ((0, 0), (0, 1), (1, 0), (1, 1), (-1, 2), (10, 0)),
    "mixed": (7, "seven", (7, 7), 7.5, -1, "b c"),
}


def links(graph):
    """The adjacency matrix."""
    matrix = np.zeros((NODES, NODES))
    matrix[tuple(np.transpose(GRAPHS[graph]))] = 1
    return matrix + matrix.T


def degrees(graph):
    return links(graph).sum(1).astype(int)


def as_degrees(case):
    found, counts = np.unique(degrees(case.graph), return_counts=True)
    return jb.Degrees(found, counts / NODES)


def as_networkx(case):
    graph = nx.Graph()
    graph.add_nodes_from(case.listed(case.nodes))
    graph.add_edges_from(case.listed((case.nodes[u], case.nodes[v]) for u, v in GRAPHS[case.graph]))
    return graph


def as_sparse(case):
    order = np.argsort(case.nodes)
    return sparse.csr_array(links(case.graph)[order][:, order])


def as_frame(case):
    """A list of edges cannot hold an isolated node, and a matrix can."""
    graph = as_networkx(case)
    if nx.number_of_isolates(graph):
        return nx.to_pandas_adjacency(graph)
    return pd.DataFrame(list(graph.edges), columns=["source", "target"])


def by_dict(case):
    groups = (case.groups[group] for group in case.group_of)
    return jb.Groups(as_networkx(case), dict(case.listed(zip(case.nodes, groups, strict=True))))


class Network(NamedTuple):
    """`split` gives each node's group by number, and `names` the label of each of those."""

    write: Callable
    labels: tuple[str, ...] = tuple(LABELS)
    has_nodes: bool = True
    split: Callable | None = None
    names: Callable | None = None


NETWORKS = {
    "Degrees": Network(as_degrees, has_nodes=False),
    "networkx": Network(as_networkx),
    "sparse matrix": Network(as_sparse, labels=("positions",)),
    "DataFrame": Network(as_frame, labels=("positions", "long integers", "strings")),
    "Groups by dict": Network(
        by_dict,
        split=lambda graph: np.array([0, 1, 1, 0, 2, 2]),
        names=lambda case: case.group_names[:3],
    ),
    "Groups by degree": Network(
        lambda case: jb.Groups(as_networkx(case), "degree"),
        split=lambda graph: np.unique(degrees(graph), return_inverse=True)[1],
        names=lambda case: np.unique(degrees(case.graph)).tolist(),
    ),
    "Groups by node": Network(
        lambda case: jb.Groups(as_networkx(case), "node"),
        split=lambda graph: np.arange(NODES),
        names=lambda case: case.nodes,
    ),
}


def alike(network):
    """The kinds that the theory cannot tell from this one."""
    return [name for name, kind in NETWORKS.items() if kind.split is NETWORKS[network].split]


def draw_labels(rng, kinds=tuple(LABELS)):
    labels = LABELS[kinds[rng.integers(len(kinds))]]
    return tuple(labels[index] for index in rng.permutation(NODES))
