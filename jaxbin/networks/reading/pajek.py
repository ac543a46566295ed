"""Pajek. networkx's reader calls a file directed for an empty *Arcs, and merges equal labels."""

import re
from array import array
from collections.abc import Iterator
from itertools import groupby
from typing import Any

from jaxbin.io.rows import NUMBER
from jaxbin.io.text import Text
from jaxbin.networks.adjacency import Edges, require_graph_memory
from jaxbin.networks.reading.attributes import number_or_text
from jaxbin.networks.reading.labels import is_weight, is_zero, shown_labels, split_ends

_VERTEX = re.compile(r'(\S++)\s*(?:"((?:\\"(?=.*")|[^"])*+)"|([^\s"]\S*)|$)')
_LINK = re.compile(r"\d+\s+-?\d")
_LINKS = ("edges", "arcs", "edgeslist", "arcslist", "matrix")
_OTHER_DATA = ("partition", "vector", "permutation", "cluster", "hierarchy")

_Lines = Iterator[tuple[int, str]]


def read_pajek(text: Text) -> Edges:
    """The network in a Pajek file. Nodes are named by their labels."""
    network, other_data, attribute = None, False, None
    lists: dict[str, tuple[int, list[Any]]] = {}
    for line, kind, words, body in _sections(text):
        if kind in ("network", *_OTHER_DATA):
            other_data = kind != "network"
            attribute = (" ".join(words) or kind) if kind in ("partition", "vector") else None
        elif other_data:
            if attribute and text.wants_attributes:
                cells = (cell for _, content in body for cell in content.split())
                while attribute in lists:
                    attribute += "'"
                lists[attribute] = line, list(map(number_or_text, cells))
        elif kind == "vertices":
            if network is not None:
                raise text.error(line, "a second network starts here. Save each in its own file.")
            network = _Network(text, line, words, body)
        elif kind not in _LINKS:
            # Programs add sections of their own. One that lists numbers may be a misspelt *Edges.
            if any(_LINK.match(content) for _, content in body):
                raise text.error(line, f"*{kind:.40} is not a section of a Pajek network.")
            text.notes.append(f"Skipped the section *{kind:.40}.")
        elif network is None:
            raise text.error(line, f"*{kind} comes before any *Vertices.")
        else:
            network.add_links(line, kind, words, body)
    if network is None:
        raise text.error(None, "has no *Vertices line, so it is not a Pajek network.")
    for name, (line, values) in lists.items():
        if len(values) != network.size:
            raise text.miscount(line, f"values of {name!r:.60}", network.size, len(values))
    rows = zip(*(values for _, values in lists.values()), strict=True)
    return network.edges()._replace(attributes=[dict(zip(lists, row, strict=True)) for row in rows])


def _sections(text: Text) -> Iterator[tuple[int, str, list[str], _Lines]]:
    heading = (0, "")

    def heading_of(numbered: tuple[int, str]) -> tuple[int, str]:
        nonlocal heading
        return (heading := numbered if numbered[1][0] == "*" else heading)

    stripped = ((number, line.strip()) for number, line in text.lines())
    lines = (numbered for numbered in stripped if numbered[1][:1] not in ("", "%", "#"))
    for (line, title), body in groupby(lines, heading_of):
        if line:
            next(body)
            kind, *words = title[1:].split() or [""]
            yield line, kind.lower(), words, body  # noqa: B031


class _Network:
    def __init__(self, text: Text, line: int, words: list[str], body: _Lines) -> None:
        self.text, self.line = text, line
        self.size = text.node_count(line, words[0] if words else "")
        require_graph_memory(self.size, 0)
        # A two-mode network says how many of its vertices are of the first kind.
        self.first_mode = text.count(line, words[1]) if words[1:] and words[1].isdigit() else 0
        self.ends = array("i")
        self.directed = self.weighted = self.has_links = False
        self.names: dict[int, str | None] = {}
        for number, content in body:
            vertex = _VERTEX.match(content)
            if vertex is None or '"' in vertex[1]:
                raise text.error(number, f"a quote is not closed in {content!r:.80}.")
            node = self.position(number, vertex[1])
            if node in self.names:
                raise text.error(number, f"vertex {node + 1} is declared twice.")
            self.names[node] = vertex[2].replace('\\"', '"') if vertex[2] else vertex[3]

    def position(self, line: int, word: str) -> int:
        if not (word.isdecimal() and len(word) < 20 and 1 <= int(word) <= self.size):
            raise self.text.error(
                line,
                f"{word!r:.60} is not one of the vertices 1 to {self.size:,} that it declares.",
            )
        return int(word) - 1

    def add_links(self, line: int, kind: str, words: list[str], body: _Lines) -> None:
        before = len(self.ends)
        if kind == "matrix":
            self.add_matrix(line, body)
        else:
            for number, content in body:
                self.add_row(number, content.split(), kind.endswith("list"))
        found = (len(self.ends) - before) // 2
        if kind in ("edges", "arcs") and len(words) == 1 and words[0].isdigit():
            declared = self.text.count(line, words[0])
            if declared != found:
                raise self.text.miscount(line, kind, declared, found)
        self.directed |= kind.startswith("arcs") and found > 0
        self.has_links = True

    def add_row(self, line: int, cells: list[str], is_list: bool) -> None:
        if cells[0].endswith(":"):  # The number of a relation.
            del cells[0]
        if len(cells) < (1 if is_list else 2):
            raise self.text.error(line, "an edge needs two vertices. Is the file cut off?")
        source = self.position(line, cells[0])
        for target in cells[1:] if is_list else cells[1:2]:
            # In a list, a minus sign stands for a negative weight.
            self.weighted |= target[0] == "-"
            self.ends.extend((source, self.position(line, target.removeprefix("-" * is_list))))
        if not (is_list or self.weighted) and cells[2:] and NUMBER.fullmatch(cells[2]):
            self.weighted = is_weight(cells[2])

    def add_matrix(self, line: int, body: _Lines) -> None:
        rows, width = self.first_mode or self.size, max(self.size - self.first_mode, 1)
        cells = ((number, cell) for number, content in body for cell in content.split())
        links, found = set(), 0
        for found, (number, cell) in enumerate(cells, 1):
            if not NUMBER.fullmatch(cell):
                raise self.text.error(number, f"{cell!r:.60} in the matrix is not a number.")
            if not is_zero(cell):
                row, column = divmod(found - 1, width)
                links.add((row, column + self.first_mode))
                self.weighted |= is_weight(cell)
        if found != rows * (self.size - self.first_mode):
            raise self.text.miscount(line, "matrix entries", rows * width, found)
        symmetric = all((j, i) in links for i, j in links)
        self.directed |= not (symmetric or self.first_mode)
        self.ends.extend(end for i, j in links if i <= j or not symmetric for end in (i, j))

    def edges(self) -> Edges:
        # Vertices need no line of their own, but then something else must follow.
        if not self.has_links and len(self.names) < self.size:
            raise self.text.miscount(self.line, "vertices", self.size, len(self.names))
        ids = [str(node + 1) for node in range(self.size)]
        labels = shown_labels(self.text, ids, [self.names.get(node) for node in range(self.size)])
        return Edges(*split_ends(self.ends), labels, self.directed, self.weighted)
