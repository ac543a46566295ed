"""The graph that a run takes place on: the user's own, or a fresh random one."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxbin.core import checks
from jaxbin.networks.adjacency import as_adjacency
from jaxbin.networks.degrees import Degrees
from jaxbin.networks.random_graphs import Ensemble, as_ensemble
from jaxbin.simulation.jit import inlined, kernel
from jaxbin.simulation.runs import share_runs
from jaxbin.simulation.sequences import draw_degrees
from jaxbin.simulation.wiring import wire

# One end of a link. It is `outward` if the other node reads this one, and `inward` the other way.
SLOT = np.dtype(
    [
        ("weight", np.float64),
        ("other", np.uint32),
        ("layer", np.uint16),
        ("outward", np.bool_),
        ("inward", np.bool_),
    ],
    align=True,
)


class Graph(NamedTuple):
    """The neighbours of node i are `indices[indptr[i]:indptr[i + 1]]`.

    Where the rates differ by group, `classes` has the class of each node. Otherwise it is empty,
    and a node's class is its degree.

    On `Links` there are always classes, `slots` goes with `indices`, and `strengths` has each k.
    """

    indptr: np.ndarray
    indices: np.ndarray
    classes: np.ndarray = np.empty(0, np.int64)
    slots: np.ndarray = np.empty(0, SLOT)
    strengths: np.ndarray = np.empty(0)

    @property
    def size(self) -> int:
        return self.indptr.size - 1


class Graphs(NamedTuple):
    """A fixed `graph`, or an empty one if each run draws its own from the `ensemble`.

    The ensemble has the size and the degrees either way, so that kernels see a single type.
    """

    graph: Graph
    ensemble: Ensemble


def as_graphs(network: Any, size: Any, by_group: bool) -> tuple[Graphs, Sequence[Hashable] | None]:
    """The graphs that a user's `network` and `size` stand for, and the labels of a fixed one.

    The nodes get classes if the rates differ `by_group`.
    """
    if isinstance(network, Degrees):
        empty = Graph(np.empty(0, np.int64), np.empty(0, np.uint32))
        return Graphs(empty, as_ensemble(network, size)), None
    indptr, indices, labels = as_adjacency(network)
    nodes = len(labels)
    if size is not None and checks.integer("size", size, 1) != nodes:
        raise ValueError(
            f"size is {size}, but the graph has {nodes:,} nodes. Leave size out, or pass "
            "Degrees.from_graph(graph) for random graphs with its degrees."
        )
    graph = Graph(indptr.astype(np.int64), indices.astype(np.uint32))
    if by_group:
        graph = graph._replace(classes=network._classes.of_node.astype(np.int64))
    return fixed_graph(graph), labels


def fixed_graph(graph: Graph) -> Graphs:
    """One graph for all runs."""
    counts = np.bincount(np.diff(graph.indptr))
    degrees, no_pairs = np.flatnonzero(counts), np.empty((0, 2), np.int64)
    return Graphs(graph, Ensemble(graph.size, degrees, counts[degrees].astype(float), no_pairs))


def classes_of(graphs: Graphs, network: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """The degree of each class that occurs, and its group if the rates differ by group."""
    return network._classes[:2] if graphs.graph.classes.size else (graphs.ensemble.degrees, None)


def graphs_of_runs(graphs: Graphs, rngs: np.ndarray, threads: int | None) -> list[Graph]:
    """A graph for each generator: one and the same object, if the graph is fixed."""
    drawn = [graphs.graph] * len(rngs)

    def draw(first: int, last: int, signal: np.ndarray) -> None:
        drawn[first:last] = [draw_graph(graphs, rng, signal) for rng in rngs[first:last]]

    if not graphs.graph.indptr.size:
        share_runs(draw, len(rngs), threads=threads, progress=False)
    return drawn


@kernel
def draw_graph(graphs: Graphs, rng: np.ndarray, signal: np.ndarray) -> Graph:
    """The graph of one run."""
    if graphs.graph.indptr.size:
        return graphs.graph
    indptr, indices = wire(draw_degrees(graphs.ensemble, rng), rng, signal)
    none = graphs.graph
    return Graph(indptr, indices, none.classes, none.slots, none.strengths)


@inlined
def class_of(graph: Graph, node: Any) -> Any:
    """Where the `RateTable` lists a node, or each of an array of nodes."""
    return (
        graph.classes[node] if graph.classes.size else graph.indptr[node + 1] - graph.indptr[node]
    )
