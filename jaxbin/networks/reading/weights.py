"""Weights that say that an edge is not there: zeros, and the −1 of KONECT's dynamic networks."""

import numpy as np

from jaxbin.core.notices import counted
from jaxbin.io.numerals import to_number
from jaxbin.io.rows import Rows
from jaxbin.networks.adjacency import Edges
from jaxbin.networks.reading.layout import EdgeListLayout


def without_zeros(
    rows: Rows, edges: Edges, zeros: np.ndarray, named: bool, wanted: bool | None
) -> Edges:
    """Drop the edges at the places `zeros`, if the user or the file says that they are none.

    A file says so by listing most pairs of nodes once, under a column that is `named` as weights.
    """
    count, nodes = edges.sources.size, len(edges.labels)
    if not zeros.size or (wanted is None and zeros.size == count):
        return edges
    lists_pairs = 4 * count >= nodes * (nodes - 1) and (
        np.unique(edges.sources.astype(np.int64) * nodes + edges.targets).size == count
    )
    if wanted is None and named != lists_pairs:
        rows.text.note_ambiguity(
            f"A weight of 0, as in {counted(zeros.size, 'row')},",
            "an edge like any other (zero_edges=True)",
            "the absence of an edge (zero_edges=False)",
        )
    if wanted or (wanted is None and not (named and lists_pairs)):
        return edges
    rows.text.notes += [f"Left out {counted(zeros.size, 'pair')} of weight 0."] * (wanted is None)
    return edges._replace(
        sources=np.delete(edges.sources, zeros), targets=np.delete(edges.targets, zeros)
    )


def at_the_end(rows: Rows, layout: EdgeListLayout, edges: Edges) -> Edges:
    """The edges that the last of their events adds. A row has +1 or −1, and then perhaps a time."""
    events = []
    for line, cells in rows:
        try:
            if line >= layout.start:
                events.append([to_number(cell, ".") for cell in [*cells[2:4], "1", "1"][:2]])
        except ValueError:
            raise rows.text.error(line, "needs +1 or -1 and a time after its nodes.") from None
    changes, times = np.transpose(events)
    pairs = np.stack([edges.sources, edges.targets]).astype(np.int64)
    one, other = pairs if edges.directed else np.sort(pairs, 0)
    latest_first = np.argsort(times, kind="stable")[::-1]
    last = latest_first[np.unique((one << 32 | other)[latest_first], return_index=True)[1]]
    kept = np.sort(last[changes[last] > 0])
    rows.text.notes.append("It adds and removes edges, and the graph is the one at its end.")
    return edges._replace(sources=edges.sources[kept], targets=edges.targets[kept], weighted=False)
