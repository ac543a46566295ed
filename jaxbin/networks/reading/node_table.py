"""The table of nodes that comes beside a table of edges, as from Netzschleuder and Gephi."""

from typing import Any

from jaxbin.io.rows import Rows, bare_name
from jaxbin.io.text import Text
from jaxbin.networks.adjacency import Edges
from jaxbin.networks.reading.attributes import number_or_text
from jaxbin.networks.reading.labels import INTEGER, tidy

_KEYS = ("id", "index", "node", "nodeid", "name", "label")


def with_nodes(edges: Edges, text: Text, table: Text) -> Edges:
    """The graph with the nodes that have no edge, and their attributes if those are wanted."""
    rows = Rows(table, comments="")
    (_, names), *body = rows
    names[0] = names[0].lstrip("# ")
    is_whole = isinstance(edges.labels[0], int)

    def label(cell: str) -> Any:
        return int(cell) if is_whole and INTEGER.fullmatch(cell) else tidy(cell)

    for key in (i for key in _KEYS for i, name in enumerate(names) if bare_name(name) == key):
        found = {label(cells[key]): cells for _, cells in body if any(cells[key : key + 1])}
        if found.keys() >= set(edges.labels):
            break
    else:
        text.notes.append("Its table of nodes was left out, since no column lists all the nodes.")
        return edges
    labels = list(dict.fromkeys([*edges.labels, *found]))
    attributes = [
        {
            n: number_or_text(cell)
            for n, cell in zip(names, found[node], strict=False)
            if cell and n != names[key]
        }
        for node in (labels if text.wants_attributes else [])
    ]
    return edges._replace(labels=labels, attributes=attributes)
