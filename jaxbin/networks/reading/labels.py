"""What the nodes of a file are called, and the edges between them as a parser finds them."""

import re
import unicodedata
from array import array
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxbin.io.text import Text
from jaxbin.networks.adjacency import Edges

INTEGER = re.compile(r"0|-?[1-9][0-9]{0,99}")

_ZERO = re.compile(r"[-+]?0+([.,]0*)?([eE][-+]?[0-9]+)?")
_ONE = re.compile(r"\+?1([.,]0*)?([eE][-+]?0+)?")


def tidy(label: str) -> str:
    """One spelling for text that looks the same: composed accents, plain and trimmed spaces."""
    if not label.isascii():
        label = unicodedata.normalize("NFC", label).replace("\xa0", " ").replace("\ufeff", "")
    return label.strip()


def typed(labels: Sequence[str]) -> Sequence[Hashable]:
    """Integers if every label is one as Python would write it, so that 007 is never 7."""
    return list(map(int, labels)) if all(map(INTEGER.fullmatch, labels)) else labels


def is_weight(cell: str) -> bool:
    """Whether a cell says more than that the edge exists."""
    return bool(cell) and not _ONE.fullmatch(cell)


def is_zero(cell: str) -> bool:
    """Whether a cell of a matrix says that there is no edge."""
    return bool(_ZERO.fullmatch(cell))


def shown_labels(text: Text, ids: Sequence[str], names: Sequence[str | None]) -> Sequence[Hashable]:
    """The names of the nodes if those tell them apart, and otherwise their ids."""
    labels = [tidy(name or "") or node for node, name in zip(ids, names, strict=True)]
    if len(set(labels)) < len(labels):
        text.notes.append("Some nodes share a label, so all are named by their ids.")
        return typed(ids)
    return typed(labels)


class DeclaredGraph:
    """A graph whose file declares each node, before or after the edges that use it."""

    def __init__(self, text: Text) -> None:
        self.text = text
        self.directed = False
        self.weighted = False
        self.attributes: dict[str, dict[str, Any]] = {}  # by id
        self._positions: dict[str, int] = {}
        self._names: dict[str, str | None] = {}
        self._first_lines = array("q")
        self._ends = array("i")

    def __len__(self) -> int:
        return len(self._names)

    def add_node(self, line: int, node: str | None, name: str | None = None) -> None:
        """Declare a node by its id."""
        if not node:
            raise self.text.error(line, "a node has no id.")
        if node in self._names:
            raise self.text.error(line, f"node {node!r:.60} is declared twice.")
        self._position(line, node)
        self._names[node] = name

    def add_edge(self, line: int, source: str | None, target: str | None) -> None:
        """Join two ids."""
        if not source or not target:
            raise self.text.error(line, "an edge lacks its source or its target.")
        self._ends.extend((self._position(line, source), self._position(line, target)))

    def edges(self) -> Edges:
        """The whole graph, once every id that it uses has been declared."""
        for node, line in zip(self._positions, self._first_lines, strict=True):
            if node not in self._names:
                raise self.text.error(
                    line, f"an edge uses node {node!r:.60}, which is not declared."
                )
        ids = list(self._positions)
        labels = shown_labels(self.text, ids, [self._names[node] for node in ids])
        attributes = [self.attributes.get(node, {}) for node in ids] if self.attributes else []
        return Edges(*split_ends(self._ends), labels, self.directed, self.weighted, attributes)

    def _position(self, line: int, node: str) -> int:
        if node not in self._positions:
            self._positions[node] = len(self._positions)
            self._first_lines.append(line)
        return self._positions[node]


def split_ends(ends: Any) -> tuple[np.ndarray, np.ndarray]:
    """The sources and targets in a list where they alternate."""
    flat = np.asarray(ends, np.int32)
    return flat[::2], flat[1::2]
