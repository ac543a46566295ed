"""A graph whose nodes are split into groups."""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from jaxbin.core.checks import suggestion
from jaxbin.core.notices import counted, first_few
from jaxbin.networks.links import Links, linked_parts, links_of
from jaxbin.networks.types import DegreeDistribution, Graph, Node

Attributes = Mapping[Hashable, Mapping[str, object]]


class Classes(NamedTuple):
    """A class holds the nodes of one group and one degree. Classes go by group, then degree."""

    degrees: Int[np.ndarray, " classes"]
    groups: Int[np.ndarray, " classes"]
    of_node: Int[np.ndarray, " nodes"]


@jax.tree_util.register_static
class Groups:
    """A graph whose nodes are split into groups, such as towns, ages or single nodes.

    Given a bare graph, the theory knows only its degrees. Given `Groups`, it splits each group by
    degree, and knows how many links join every two of these classes. `simulate` and `measure` run
    on the graph itself. Results gain `by_group`, and any parameter may be a `PerGroup`.

    Args:
        graph: A graph of networkx, igraph or graph-tool, a DataFrame of edges, a sparse adjacency
            matrix, or `Links`. On `Links` the theory stays by node, and "degree" counts the
            nodes that each ever meets.
        by: What sets a node's group: "degree", "node", the name of a node attribute, a dict from
            each node to its group, or a list of sets of nodes, such as networkx's communities.

    Example:
        >>> import jaxbin as jb
        >>> import networkx as nx
        >>> towns = jb.Groups(nx.cycle_graph(5), by={0: "A", 1: "A", 2: "A", 3: "B", 4: "B"})
        >>> print(towns.labels, towns.sizes)
        ['A', 'B'] [3 2]
    """

    _links: Links | None = None

    def __init__(
        self,
        graph: Graph | Links,
        by: str | Mapping[Node, Hashable] | Iterable[Iterable[Hashable]],
    ) -> None:
        # These load networkx and scipy.sparse, which a theory on Degrees does without.
        from jaxbin.networks.adjacency import as_adjacency, in_order
        from jaxbin.networks.foreign import as_networkx

        if isinstance(graph, Groups | DegreeDistribution):
            raise TypeError(
                "Groups needs a networkx graph or a sparse adjacency matrix, which says who links "
                f"to whom, not {type(graph).__name__}."
            )
        if links := links_of(graph):
            self._links, self._adjacency, attributes = links, links._simple, links._attributes
        else:
            self._adjacency = as_adjacency(graph := as_networkx(graph))
            attributes = getattr(graph, "nodes", {})
        self._by = by if isinstance(by, str) else None
        nodes = self._adjacency.labels
        if self._by == "node":
            self._labels, self._of_node = tuple(nodes), np.arange(len(nodes))
            return
        values = (
            np.diff(self._adjacency.indptr).tolist()
            if self._by == "degree"
            else _group_of_each(attributes, by, nodes)
        )
        self._labels = tuple(in_order(dict.fromkeys(values)))
        self._of_node = np.fromiter(map(self._positions.__getitem__, values), int, len(values))

    @property
    def labels(self) -> list[Hashable]:
        """The groups, sorted where they can be. The last axis of `by_group` follows them."""
        return list(self._labels)

    @property
    def sizes(self) -> Int[np.ndarray, " groups"]:
        """How many nodes each group has."""
        return np.bincount(self._of_node)

    @property
    def membership(self) -> dict[Hashable, Hashable]:
        """The group of each node."""
        groups = map(self._labels.__getitem__, self._of_node.tolist())
        return dict(zip(self._adjacency.labels, groups, strict=True))

    def index(self, label: Hashable) -> int:
        """Find where a group stands in `labels`, and so on the last axis of `by_group`.

        Args:
            label: The label of a group.

        Returns:
            Its position, from 0.

        Example:
            >>> import jaxbin as jb
            >>> import networkx as nx
            >>> jb.Groups(nx.star_graph(3), by="degree").index(3)
            1
        """
        if isinstance(label, Hashable) and label in self._positions:
            return self._positions[label]
        raise ValueError(
            f"No group has the label {label!r}.{suggestion(label, self._labels)} The labels are "
            f"{first_few(self._labels)}."
        )

    @functools.cached_property
    def _positions(self) -> dict[Hashable, int]:
        return {label: position for position, label in enumerate(self._labels)}

    @functools.cached_property
    def _classes(self) -> Classes:
        degrees = np.diff(self._adjacency.indptr)
        keys, of_node = np.unique(
            self._of_node * (degrees.max() + 1) + degrees, return_inverse=True
        )
        return Classes(keys % (degrees.max() + 1), keys // (degrees.max() + 1), of_node)

    @functools.cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The two classes of each pair that is linked, and the number of its links."""
        (indptr, indices, _), (degrees, _, of_node) = self._adjacency, self._classes
        nodes = np.repeat(np.arange(len(of_node)), np.diff(indptr))
        ends = np.sort(of_node[np.stack([nodes, indices])[:, nodes < indices]], 0)
        keys, counts = np.unique(ends[0] * len(degrees) + ends[1], return_counts=True)
        return keys // len(degrees), keys % len(degrees), counts

    @property
    def _separate_parts(self) -> int:
        """How many sets of linked classes have no link to each other."""
        return linked_parts(*self._pairs[:2], len(self._classes.degrees))

    @functools.cached_property
    def _digest(self) -> str:
        indptr, indices, nodes = self._adjacency
        digest = hashlib.sha256(repr((self._labels, list(nodes))).encode())
        for array in (indptr, indices, self._of_node):
            digest.update(array.astype("<i8").tobytes())
        if self._links:
            digest.update(self._links._digest.encode())
        return digest.hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Groups) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        nodes, links = len(self._of_node), self._adjacency.indices.size // 2
        groups = counted(len(self._labels), "group") + (f" by {self._by}" if self._by else "")
        if self._links:
            return f"Groups({self._links!r}, {groups})"
        return f"Groups({counted(nodes, 'node')}, {counted(links, 'link')}, {groups})"


def groups_of(network: object) -> Groups | None:
    """The network, if it has groups."""
    return network if isinstance(network, Groups) else None


def _group_of_each(attributes: Attributes, by: Any, nodes: Sequence[Hashable]) -> list[Hashable]:
    given = _attribute(attributes, by) if isinstance(by, str) else _as_mapping(by)
    values = [given.get(node) for node in nodes]
    values = [value.item() if isinstance(value, np.generic) else value for value in values]
    if missing := [node for node, value in zip(nodes, values, strict=True) if _is_missing(value)]:
        source = f"the attribute {by!r}" if isinstance(by, str) else "by"
        raise ValueError(
            f"Every node needs a group, but {source} gives none to {len(missing):,} of the "
            f"{counted(len(nodes), 'node')}: {first_few(missing)}."
        )
    for node, value in zip(nodes, values, strict=True):
        if not isinstance(value, Hashable):
            raise TypeError(
                f"A node belongs to one group, named by a number or a text, but node {node!r} has "
                f"{value!r:.80}."
            )
    return values


def _is_missing(value: object) -> bool:
    # NaN and pandas' NA are not equal to themselves.
    return value is None or (isinstance(value, Hashable) and (value == value) is not True)


def _attribute(attributes: Attributes, name: str) -> Mapping[Any, Any]:
    rows = attributes.items()
    if found := {node: data[name] for node, data in rows if name in data}:
        return found
    known = list(dict.fromkeys(key for _, data in rows for key in data))
    there = (
        f"The nodes have {first_few(known)}."
        if known
        else "The nodes have no attributes: read_network keeps them only with attributes=True."
    )
    hint = suggestion(name, [*known, "degree", "node"])
    raise ValueError(
        f"No node has the attribute {name!r}.{hint} {there} "
        "by may also be 'degree', 'node' or a dict from node to group."
    )


def _as_mapping(by: Any) -> Mapping[Any, Any]:
    if hasattr(by, "items"):
        return dict(by.items())
    parts = list(by) if isinstance(by, Iterable) else [by]
    if not all(isinstance(part, set | frozenset | list | range) for part in parts):
        raise TypeError(
            "by must be 'degree', 'node', the name of a node attribute, a dict from node to group "
            f"or a list of sets of nodes, not {by!r:.80}."
        )
    found: dict[Any, int] = {}
    for group, part in enumerate(parts):
        for node in part:
            if found.setdefault(node, group) != group:
                raise ValueError(f"by has node {node!r} in two groups, {found[node]} and {group}.")
    return found
