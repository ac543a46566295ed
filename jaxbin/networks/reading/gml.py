"""GML. networkx's reader refuses repeated edges and text beyond ASCII, which real files have."""

import html
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from jaxbin.core.limits import MAX_NESTING
from jaxbin.io.text import Text
from jaxbin.networks.adjacency import Edges
from jaxbin.networks.reading.attributes import number_or_text
from jaxbin.networks.reading.labels import DeclaredGraph, is_weight, tidy

# Some writers escape a quote with a backslash; for the others a backslash may end a string.
_TOKEN = re.compile(r'"(?:[^"\\]++|\\"(?=[^"\n]*")(?!\s+\w+\s+")|\\)*+"|#.*|[^\s\[\]"]+|[\[\]"]')
_KEY = re.compile(r"[^\W\d][\w.:-]*")
_ENTITY = re.compile(r"&#?\w{1,10};")
_TOKENS_PER_STEP = 2**16

# The keys that lead to a list, its line, its plain values, and those as they were written.
_List = tuple[tuple[str, ...], int, dict[str, str], list[tuple[str, str]]]


def read_gml(text: Text) -> Edges:
    """The graph in a GML file. Nodes are named by their labels."""
    graph, graphs = DeclaredGraph(text), 0
    for path, line, fields, written in _lists(text):
        if path == ("graph", "node"):
            name = fields.get("label") or fields.get("name")
            # Without an id no edge can name it.
            node = fields.get("id") or f"node {len(graph) + 1} without id"
            graph.add_node(line, node, name)
            if text.wants_attributes:
                graph.attributes[node] = _attributes(written)
        elif path == ("graph", "edge"):
            graph.add_edge(line, fields.get("source"), fields.get("target"))
            graph.weighted |= is_weight(fields.get("weight") or fields.get("value", ""))
        elif path == ("graph",):
            graph.directed = fields.get("directed") == "1"
            if (graphs := graphs + 1) > 1:
                raise text.error(line, "a second graph starts here. Save each in its own file.")
    if not graphs:
        raise text.error(None, "has no `graph [ ... ]`, so it is not GML.")
    return graph.edges()


def _attributes(written: list[tuple[str, str]]) -> dict[str, Any]:
    """A node's plain values. A key that is repeated gets a list."""
    found = defaultdict(list)
    for key, token in written:
        found[key].append(tidy(_unquoted(token)) if token[0] == '"' else number_or_text(token))
    return {k: v if v[1:] else v[0] for k, v in found.items() if k.lower() != "id"}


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
