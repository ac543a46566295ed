"""A graph whose file declares each node, before or after the edges that use it."""

from array import array
from collections.abc import Mapping

from jaxbin.io.text import Text
from jaxbin.networks.reading.file_edges import EdgeRows, FileEdges
from jaxbin.networks.reading.labels import shown_labels


class DeclaredGraph:
    """What GML, GraphML, GEXF and JSON have in common. Nodes are known by their ids."""

    def __init__(self, text: Text) -> None:
        self.text = text
        self.attributes: dict[str, dict[str, object]] = {}
        self._positions: dict[str, int] = {}
        self._names: dict[str, str | None] = {}
        self._first_lines = array("q")
        self._rows = EdgeRows(text)

    def __len__(self) -> int:
        return len(self._names)

    def has_node(self, node: str | None) -> bool:
        """Whether an id has been declared."""
        return node in self._names

    def add_node(self, line: int, node: str | None, name: str | None = None) -> None:
        """Declare a node by its id."""
        if not node:
            raise self.text.error(line, "a node has no id.")
        if node in self._names:
            raise self.text.error(line, f"node {node!r:.60} is declared twice.")
        self._position(line, node)
        self._names[node] = name

    def place_ends(self, line: int, source: str | None, target: str | None) -> tuple[int, int]:
        """The positions of an edge's nodes."""
        if not source or not target:
            raise self.text.error(line, "an edge lacks its source or its target.")
        return self._position(line, source), self._position(line, target)

    def add_edge(
        self, line: int, ends: tuple[int, int], directed: bool, data: Mapping[str, str]
    ) -> None:
        """Join the nodes that `place_ends` gave."""
        self._rows.add(line, ends, directed, data)

    def found(self, directed: bool = False) -> FileEdges:
        """The whole graph, once every id that it uses has been declared."""
        for node, line in zip(self._positions, self._first_lines, strict=True):
            if node not in self._names:
                raise self.text.error(
                    line, f"an edge uses node {node!r:.60}, which is not declared."
                )
        ids = list(self._positions)
        labels = shown_labels(self.text, ids, [self._names[node] for node in ids])
        attributes = [self.attributes.get(node, {}) for node in ids] if self.attributes else []
        found = self._rows.found(labels, directed)
        return found._replace(edges=found.edges._replace(attributes=attributes))

    def _position(self, line: int, node: str) -> int:
        if node not in self._positions:
            self._positions[node] = len(self._positions)
            self._first_lines.append(line)
        return self._positions[node]
