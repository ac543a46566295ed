"""The table of nodes that comes beside a table of edges, as from Netzschleuder and Gephi."""

from collections.abc import Hashable, Sequence

from jaxbin.core.notices import first_few
from jaxbin.io.rows import Row, Rows, bare_name
from jaxbin.io.text import Text
from jaxbin.networks.adjacency import Edges
from jaxbin.networks.reading.attributes import number_or_text
from jaxbin.networks.reading.labels import INTEGER, tidy

_KEYS = ("id", "index", "node", "nodeid", "name", "label")


def with_nodes(edges: Edges, text: Text, table: Text) -> Edges:
    """The graph with the nodes that have no edge, and their attributes if those are wanted."""
    (_, names), *body = list(Rows(table, comments="")) or [(0, [""])]
    names[0] = names[0].lstrip("# ")
    is_whole = all(isinstance(label, int) for label in edges.labels[:1])

    def label(cell: str) -> Hashable:
        return int(cell) if is_whole and INTEGER.fullmatch(cell) else tidy(cell)

    usual = [i for key in _KEYS for i, name in enumerate(names) if bare_name(name) == key]
    for key in dict.fromkeys([*usual, *range(len(names))]):
        listed = [(label(cells[key]), cells) for _, cells in body if any(cells[key : key + 1])]
        if (found := dict(listed)).keys() >= set(edges.labels):
            break
    else:
        text.notes.append("Its table of nodes was left out, since no column lists all the nodes.")
        return edges
    labels = list(dict.fromkeys([*edges.labels, *found]))
    if not text.wants_attributes:
        return edges._replace(labels=labels)
    if twice := list(dict.fromkeys(node for node, cells in listed if found[node] != cells)):
        text.ambiguities.append(
            f"{text.path}: its table of nodes lists {first_few(twice)} more than once, with "
            "different values. The last row was taken. Keep one row for each node."
        )
    values = {i: _values(body, i) for i in range(len(names)) if i != key}
    attributes = [
        {names[i]: values[i][cell] for i, cell in enumerate(found[node]) if cell and i in values}
        for node in labels
    ]
    return edges._replace(labels=labels, attributes=attributes)


def _values(body: Sequence[Row], column: int) -> dict[str, object]:
    """What each cell of a column stands for. It is text if numbers would merge, as 1.1 and 1.10."""
    cells = {tidy(cell): None for _, row in body for cell in row[column : column + 1]}
    keeps_apart = len(set(map(number_or_text, cells))) == len(cells)
    read = number_or_text if keeps_apart else tidy
    return {cell: read(cell) for _, row in body for cell in row[column : column + 1]}
