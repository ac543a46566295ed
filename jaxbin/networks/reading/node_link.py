"""Node-link JSON, as networkx and D3 write it, and its kin from Cytoscape and graphology."""

import json
import re

import numpy as np

from jaxbin.core.limits import MAX_NESTING, require_memory
from jaxbin.io.text import Text
from jaxbin.networks.column_names import is_strength_name, named_ends
from jaxbin.networks.reading.declared_graph import DeclaredGraph
from jaxbin.networks.reading.file_edges import FileEdges
from jaxbin.networks.reading.labels import tidy

Record = dict[str, object]

_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?', re.S)
_NO_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_BYTES_PER_CHARACTER = 30  # Python's dicts and lists, at worst


def read_node_link(text: Text) -> FileEdges:
    """The graph in an object with a list of nodes, and one of links or edges."""
    whole, nodes, links = _parts(text, _loaded(text))
    graph, key = DeclaredGraph(text), _naming_key(nodes, links)
    for place, node in enumerate(nodes):
        name = _written(node.get(key) if key else place)
        # D3's older files give a node by its place in the list.
        label = None if key else _written(node.get("id", node.get("name", node.get("label"))))
        graph.add_node(0, name, label)
        if text.wants_attributes:
            graph.attributes[name] = {k: v for k, v in node.items() if k != (key or "id")}
    settings = whole.get("options")
    is_directed = whole.get("directed") is True or (
        isinstance(settings, dict) and settings.get("type") in ("directed", "mixed")
    )
    ends = _end_keys(links)
    for link in links:
        data = {name: _written(value) for name, value in link.items() if name not in ("id", "key")}
        data |= {n: "null" for n, value in link.items() if value is None and is_strength_name(n)}
        source, target = (data.pop(end, None) for end in ends)
        if not nodes:
            for new in (end for end in (source, target) if not graph.has_node(end)):
                graph.add_node(0, new)
        is_arc = data.pop("directed", str(is_directed)) == "True"
        is_arc &= data.pop("undirected", "") != "True"
        graph.add_edge(0, graph.place_ends(0, source, target), is_arc, data)
    return graph.found()


def _loaded(text: Text) -> object:
    size = _BYTES_PER_CHARACTER * len(text.content)
    require_memory(size, f"Reading {text.path}", "Save its edges as a CSV file.")
    brackets = _STRING.sub("", text.content).encode().translate(None, _NO_BRACKETS)
    opens = np.isin(np.frombuffer(brackets, np.uint8), list(b"[{"))
    if np.where(opens, 1, -1).cumsum().max(initial=0) > MAX_NESTING:
        raise text.error(None, f"is nested more than {MAX_NESTING} deep, the limit.")
    try:
        return json.loads(text.content)
    except ValueError as error:
        line, problem = getattr(error, "lineno", None), getattr(error, "msg", error)
        raise text.error(line, f"the JSON is damaged or cut off: {problem!s:.100}.") from None


def _parts(text: Text, whole: object) -> tuple[Record, list[Record], list[Record]]:
    """The object that is the graph, its nodes and its links."""
    top = whole if isinstance(whole, dict) else {"links": whole}
    for graph in (top, top.get("graph"), top.get("elements")):
        if not isinstance(graph, dict):
            continue
        nodes, links = (
            graph.get("nodes", []),
            graph.get("links") or graph.get("edges", graph.get("links")),
        )
        if isinstance(nodes, dict):  # by id, as in the JSON Graph Format
            nodes = [(v if isinstance(v, dict) else {}) | {"id": k} for k, v in nodes.items()]
        if (
            isinstance(nodes, list)
            and isinstance(links, list)
            and all(isinstance(x, dict) for x in links)
        ):
            nodes = [_flat(node) if isinstance(node, dict) else {"id": node} for node in nodes]
            return top | graph, nodes, list(map(_flat, links))
    raise text.error(
        None,
        'is JSON, but not node-link JSON. That has a list of "nodes", and a list of "links" or '
        '"edges" in which each is an object with a "source" and a "target".',
    )


def _flat(record: Record) -> Record:
    """The record, with what some programs keep one level down."""
    for key in ("data", "attributes", "metadata"):
        if isinstance(inner := record.get(key), dict):
            record = inner | {name: value for name, value in record.items() if name != key}
    return record


def _end_keys(links: list[Record]) -> list[str]:
    keys = list(links[0]) if links else []
    return [keys[i] for i in ends] if (ends := named_ends(keys)) else ["source", "target"]


def _naming_key(nodes: list[Record], links: list[Record]) -> str | None:
    """The key of the nodes by which the links name them, or None if they go by their places."""
    keys = _end_keys(links)
    ends = [link.get(key) for link in links for key in keys]
    used, shared = set(map(_written, ends)), []
    for key in ("id", "key", "name", "label"):
        if all(key in node for node in nodes):
            shared.append(key)
            if used <= {_written(node[key]) for node in nodes}:
                return key
    are_places = all(type(end) is int for end in ends) and used <= set(map(str, range(len(nodes))))
    return None if are_places or not shared else shared[0]


def _written(value: object) -> str:
    """A value as text. A list was a tuple before it became JSON."""
    if isinstance(value, dict) and "id" in value:  # D3 puts the node in place of its id
        value = value["id"]
    return "" if value is None else tidy(str(tuple(value) if isinstance(value, list) else value))
