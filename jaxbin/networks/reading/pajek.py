"""Pajek, with the sections that Infomap adds.

networkx's reader calls a file directed for an empty *Arcs, and merges equal labels.
"""

import re
from collections.abc import Iterator
from itertools import groupby
from typing import Any

from jaxbin.io.rows import NUMBER
from jaxbin.io.text import Text
from jaxbin.networks.adjacency import require_graph_memory
from jaxbin.networks.reading.attributes import number_or_text
from jaxbin.networks.reading.file_edges import NODE_TIMES, EdgeRows, FileEdges
from jaxbin.networks.reading.labels import is_zero, shown_labels

_VERTEX = re.compile(r'(\S++)\s*(?:"((?:\\"(?=.*")|[^"])*+)"|([^\s"]\S*)|$)')
_LINK = re.compile(r"\d+\s+-?\d")
_RELATION = re.compile(r':\s*(\d+)\s*(?:"([^"]*)"|(\S+))?')
_TIMES = re.compile(r'(?<!\S)\[([-\d*,\s]+)\](?=[^"]*$)')
_SPAN = re.compile(r"\s*(\d{1,18})\s*(?:-\s*(\d{1,18}|\*))?\s*")
# For each of Infomap's sections with layers, where a row has its nodes and where its layers.
_LAYERED = {
    "multilayer": ((1, 3), (0, 2)),
    "multiplex": ((1, 3), (0, 2)),
    "intra": ((1, 2), (0, 0)),
    "inter": ((1, 1), (0, 2)),
}
_LINKS = ("edges", "arcs", "edgeslist", "arcslist", "matrix", "links", "bipartite", *_LAYERED)
_OTHER_DATA = ("partition", "vector", "permutation", "cluster", "hierarchy")

_Lines = Iterator[tuple[int, str]]


def read_pajek(text: Text) -> FileEdges:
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
        elif kind in ("events", "states"):
            what = "Pajek's time events" if kind == "events" else "Infomap's state nodes"
            raise text.error(
                line, f"holds {what} (*{kind}), which are not read. Save a list of edges."
            )
        elif kind not in _LINKS:
            # Programs add sections of their own. One that lists numbers may be a misspelt *Edges.
            if any(_LINK.match(content) for _, content in body):
                raise text.error(line, f"*{kind:.40} is not a section of a Pajek network.")
            text.notes.append(f"Skipped the section *{kind:.40}.")
        elif network is None and kind not in _LAYERED:
            raise text.error(line, f"*{kind} comes before any *Vertices.")
        else:
            network = network or _Network(text, line, [], iter(()))
            network.add_links(line, kind, words, body)
    if network is None:
        raise text.error(None, "has no *Vertices line, so it is not a Pajek network.")
    for name, (line, values) in lists.items():
        if len(values) != network.size:
            raise text.miscount(line, f"values of {name!r:.60}", network.size, len(values))
    rows = zip(*(values for _, values in lists.values()), strict=True)
    found, attributes = network.found(), [dict(zip(lists, row, strict=True)) for row in rows]
    return found._replace(edges=found.edges._replace(attributes=attributes))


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
        self.size = text.node_count(line, words[0]) if words else 0
        # Infomap needs no count. The vertices are then those that occur, from any number on.
        self.met: dict[str, int] | None = None if words else {}
        require_graph_memory(self.size, 0)
        # A two-mode network says how many of its vertices are of the first kind.
        self.first_mode = text.count(line, words[1]) if words[1:] and words[1].isdigit() else 0
        self.rows, self.has_links = EdgeRows(text), False
        self.relations: dict[str, str] = {}
        self.names: dict[int, str | None] = {}
        for number, content in body:
            vertex = _VERTEX.match(content)
            if vertex is None or '"' in vertex[1]:
                raise text.error(number, f"a quote is not closed in {content!r:.80}.")
            node = self.position(number, vertex[1])
            if node in self.names:
                raise text.error(number, f"vertex {vertex[1]} is declared twice.")
            self.names[node] = vertex[2].replace('\\"', '"') if vertex[2] else vertex[3]
            if _TIMES.search(content) and NODE_TIMES not in text.notes:
                text.notes.append(NODE_TIMES)

    def position(self, line: int, word: str) -> int:
        is_number = word.isdecimal() and len(word) < 20
        if is_number and self.met is not None:
            place = self.met.setdefault(str(int(word)), len(self.met))
            self.size = len(self.met)
            return place
        if not (is_number and 1 <= int(word) <= self.size):
            raise self.text.error(
                line,
                f"{word!r:.60} is not one of the vertices 1 to {self.size:,} that it declares.",
            )
        return int(word) - 1

    def add_links(self, line: int, kind: str, words: list[str], body: _Lines) -> None:
        data, found = {}, 0
        if relation := _RELATION.match(" ".join(words)):
            data["layer"] = self.relations[relation[1]] = relation[2] or relation[3] or relation[1]
        if kind == "matrix":
            self.add_matrix(line, body, data)
        for found, (number, content) in enumerate(body, 1):  # noqa: B007
            if kind in _LAYERED:
                self.add_layered(number, content.split(), *_LAYERED[kind])
            else:
                self.add_row(number, content, kind, data)
        if kind in ("edges", "arcs") and len(words) == 1 and words[0].isdigit():
            declared = self.text.count(line, words[0])
            if declared != found:
                raise self.text.miscount(line, kind, declared, found)
        self.has_links = True

    def add_row(self, line: int, content: str, kind: str, data: dict[str, str]) -> None:
        cells, is_list, directed = content.split(), kind.endswith("list"), kind.startswith("arcs")
        if cells[0].endswith(":"):
            relation = cells.pop(0)[:-1]
            data = {"layer": self.relations.get(relation, relation)}
        if len(cells) < (1 if is_list else 2):
            raise self.text.error(line, "an edge needs two vertices. Is the file cut off?")
        source = self.position(line, cells[0])
        if is_list:
            for target in cells[1:]:  # A minus sign stands for a negative weight.
                ends = source, self.position(line, target.removeprefix("-"))
                sign = {"weight": "-1"} if target[0] == "-" else {}
                self.rows.add(line, ends, directed, data | sign)
            return
        if cells[2:] and NUMBER.fullmatch(cells[2]):
            data = data | {"weight": cells[2]}
        ends = source, self.position(line, cells[1])
        for span in self.spans(line, content):
            self.rows.add(line, ends, directed, data | span)

    def spans(self, line: int, content: str) -> Iterator[dict[str, str]]:
        """When a link is there. [1-3,7] means the time points 1, 2, 3 and 7, each one unit long."""
        if "[" not in content or not (times := _TIMES.search(content)):
            yield {}
            return
        for part in times[1].split(","):
            if not (span := _SPAN.fullmatch(part)):
                raise self.text.error(
                    line, f"{times[0]!r:.60} is not a list of times, as [1-3,7] is."
                )
            last = span[2] or span[1]
            yield {"start": span[1], "end": "" if last == "*" else str(int(last) + 1)}

    def add_layered(
        self, line: int, cells: list[str], nodes: tuple[int, int], layers: tuple[int, int]
    ) -> None:
        """A link between two layers is in a layer of its own, such as "1-2"."""
        width = max(*nodes, *layers) + 1
        if len(cells) < width:
            raise self.text.error(line, f"needs {width} numbers for its nodes and layers.")
        data = {"layer": "-".join(dict.fromkeys(cells[i] for i in layers))}
        data |= {"weight": cells[width]} if cells[width:] else {}
        source, target = (self.position(line, cells[i]) for i in nodes)
        self.rows.add(line, (source, target), False, data)

    def add_matrix(self, line: int, body: _Lines, data: dict[str, str]) -> None:
        rows, width = self.first_mode or self.size, max(self.size - self.first_mode, 1)
        cells = ((number, cell) for number, content in body for cell in content.split())
        links, found = {}, 0
        for found, (number, cell) in enumerate(cells, 1):
            if not NUMBER.fullmatch(cell):
                raise self.text.error(number, f"{cell!r:.60} in the matrix is not a number.")
            if not is_zero(cell):
                row, column = divmod(found - 1, width)
                links[row, column + self.first_mode] = cell
        if found != rows * (self.size - self.first_mode):
            raise self.text.miscount(line, "matrix entries", rows * width, found)
        symmetric = all(links.get((j, i)) == cell for (i, j), cell in links.items())
        for (i, j), cell in links.items():
            if i <= j or not symmetric:
                directed = not (symmetric or self.first_mode)
                self.rows.add(line, (i, j), directed, data | {"weight": cell})

    def found(self) -> FileEdges:
        # Vertices need no line of their own, but then something else must follow.
        if not self.has_links and len(self.names) < self.size:
            raise self.text.miscount(self.line, "vertices", self.size, len(self.names))
        ids = list(self.met or map(str, range(1, self.size + 1)))
        names = [self.names.get(node) for node in range(self.size)]
        return self.rows.found(shown_labels(self.text, ids, names))
