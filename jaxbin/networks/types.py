"""The types of the graphs that users pass.

Each library's class is described by one of its methods, so that naming it imports nothing.
"""

from collections.abc import Callable, Hashable
from typing import Protocol, TypeVar, runtime_checkable


class NetworkxGraph(Protocol):
    """Any of networkx's graph classes."""

    @property
    def is_multigraph(self) -> Callable[..., object]: ...


class IGraph(Protocol):
    """An `igraph.Graph`."""

    @property
    def get_edgelist(self) -> Callable[..., object]: ...


class GraphToolGraph(Protocol):
    """A `graph_tool.Graph`."""

    @property
    def get_edges(self) -> Callable[..., object]: ...


class SparseMatrix(Protocol):
    """An adjacency matrix from `scipy.sparse`."""

    @property
    def tocsr(self) -> Callable[..., object]: ...


class EdgeTable(Protocol):
    """A pandas DataFrame with a row for each edge."""

    @property
    def itertuples(self) -> Callable[..., object]: ...


@runtime_checkable
class DegreeDistribution(Protocol):
    """A `Degrees`, which is no graph."""

    def moment(self, order: float) -> object: ...


# A dict's keys are invariant, so a dict of texts would not count as one of `Hashable`s.
Node = TypeVar("Node", bound=Hashable)
Label = TypeVar("Label", bound=Hashable)
Graph = NetworkxGraph | IGraph | GraphToolGraph | SparseMatrix | EdgeTable
