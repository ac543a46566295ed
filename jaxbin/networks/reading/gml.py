"""GML. networkx's reader refuses repeated edges and text beyond ASCII, which real files have."""

import html
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from jaxbin.core.limits import MAX_NESTING
from jaxbin.io.text import Text
from jaxbin.networks.reading.attributes import number_or_text
from jaxbin.networks.reading.declared_graph import DeclaredGraph
from jaxbin.networks.reading.file_edges import FileEdges
from jaxbin.networks.reading.labels import tidy

# Some writers escape a quote with a backslash; for the others a backslash may end a string.
_TOKEN = re.compile(r'"(?:[^"\\]++|\\"(?=[^"\n]*")(?!\s+\w+\s+")|\\)*+"|#.*|[^\s\[\]"]+|[\[\]"]')
_KEY = re.compile(r"[^\W\d][\w.:-]*")
_ENTITY = re.compile(r"&#?\w{1,10};")
_TOKENS_PER_STEP = 2**16
_LIST_START = "_networkx_list_start"  # what networkx writes before a list of one

# The keys that lead to a list, its line, its plain values, and those as they were written.
_List = tuple[tuple[str, ...], int, dict[str, str], list[tuple[str, str]]]


def read_gml(text: Text) -> FileEdges:
    """The graph in a GML file. Nodes are named by their labels."""
    graph, graphs, directed = DeclaredGraph(text), 0, False
    for path, line, fields, written in _lists(text):
        if path == ("graph", "node"):
            name = fields.get("label") or fields.get("name")
            # Without an id no edge can name it.
            node = fields.get("id") or f"node {len(graph) + 1} without id"
            graph.add_node(line, node, name)
            if text.wants_attributes:
                graph.attributes[node] = _attributes(written)
        elif path == ("graph", "edge"):
            ends = graph.place_ends(line, fields.pop("source", None), fields.pop("target", None))
            data = {key: value for key, value in fields.items() if key not in ("id", "key")}
            graph.add_edge(line, ends, data.pop("directed", "") == "1", data)
        elif path == ("graph",):
            directed = fields.get("directed") == "1"
            if (graphs := graphs + 1) > 1:
                raise text.error(line, "a second graph starts here. Save each in its own file.")
    if not graphs:
        raise text.error(None, "has no `graph [ ... ]`, so it is not GML.")
    return graph.found(directed)


def _attributes(written: list[tuple[str, str]]) -> dict[str, Any]:
    """A node's plain values. A key that is repeated gets a list."""
    found = defaultdict(list)
    for key, token in written:
        found[key].append(tidy(_unquoted(token)) if token[0] == '"' else number_or_text(token))
    return {
        key: [value for value in values if value != _LIST_START] if values[1:] else values[0]
        for key, values in found.items()
        if key.lower() != "id"
    }


def _lists(text: Text) -> Iterator[_List]:
    """Each bracketed list as it closes."""
    open_lists: list[_List] = [((), 1, {}, [])]
    key = None
    for line, token in _tokens(text):
        if key is None and token == "]" and len(open_lists) > 1:
            yield open_lists.pop()
        elif key is None and _KEY.fullmatch(token):
            key = token
        elif key is None or token in ("]", '"'):
            wanted = f"a value for {key!r:.60}" if key else "a key"
            raise text.error(line, f"expected {wanted}, but found {token!r:.60}.")
        elif token == "[":
            if len(open_lists) > MAX_NESTING:
                raise text.error(line, f"is nested more than {MAX_NESTING} deep, the limit.")
            open_lists.append(((*open_lists[-1][0], key.lower()), line, {}, []))
            key = None
        else:
            open_lists[-1][2].setdefault(key.lower(), _unquoted(token))
            open_lists[-1][3].append((key, token))
            key = None
    if len(open_lists) > 1:
        path, line, *_ = open_lists[-1]
        raise text.error(line, f"`{path[-1]:.60} [` is never closed: the file is cut off.")


def _tokens(text: Text) -> Iterator[tuple[int, str]]:
    line, position = 1, 0
    for i, match in enumerate(_TOKEN.finditer(text.content)):
        line += text.content.count("\n", position, position := match.start())
        if i % _TOKENS_PER_STEP == 0:
            text.on_progress(position)
        if match[0][0] != "#":
            yield line, match[0]


def _unquoted(token: str) -> str:
    if token[0] != '"':
        return token
    return _ENTITY.sub(lambda entity: html.unescape(entity[0]), token[1:-1].replace('\\"', '"'))
