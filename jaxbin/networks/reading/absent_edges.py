"""Rows that say that an edge is not there: zeros, and the −1 of KONECT's dynamic networks."""

from collections import defaultdict, deque

import numpy as np
import pandas as pd

from jaxbin.core.notices import counted
from jaxbin.io.text import Text
from jaxbin.networks.column_names import is_strength_name
from jaxbin.networks.reading.file_edges import FileEdges, with_data
from jaxbin.networks.reading.labels import is_zero


def without_zeros(text: Text, found: FileEdges, wanted: bool | None) -> np.ndarray | None:
    """The rows that are edges, if the user or the file says that those of weight 0 are none.

    A file says so by listing most pairs of nodes once, under a column that is named as weights.
    """
    edges, data, column = found.edges, found.data, found.roles.get("weight")
    if found.is_table and not any(data.names):
        column = max(found.roles["source"], found.roles["target"]) + 1
    if not found.is_table or column is None or column >= len(data.columns):
        if wanted is not None:
            raise text.error(None, "zero_edges= needs a column of weights, and there is none.")
        return None
    codes, weights = pd.factorize(data.columns[column])
    is_text = weights.dtype == object
    zeros = np.array(list(map(is_zero, weights)) if is_text else weights == 0, bool)[codes]
    if wanted or not zeros.any() or (wanted is None and zeros.all()):
        return None
    if wanted is None:
        count, nodes = edges.sources.size, len(edges.labels)
        lists_pairs = 4 * count >= nodes * (nodes - 1) and (
            np.unique(edges.sources.astype(np.int64) * nodes + edges.targets).size == count
        )
        is_named = is_strength_name(data.headings[column])
        if is_named != lists_pairs:
            text.note_ambiguity(
                f"A weight of 0, as in {counted(zeros.sum(), 'row')},",
                "an edge like any other (zero_edges=True)",
                "the absence of an edge (zero_edges=False)",
            )
        if not (is_named and lists_pairs):
            return None
        text.notes.append(f"Left out {counted(zeros.sum(), 'pair')} of weight 0.")
    return ~zeros


def from_events(text: Text, found: FileEdges) -> FileEdges:
    """A contact for each row that adds an edge, until a later row removes it.

    A row has +1 or −1 after its nodes, and then perhaps a time. Without times, only the edges that
    are left at the end count.
    """
    edges, data = found.edges, found.data
    count, is_timed = edges.sources.size, len(data.columns) > 3
    changes = data.numbers(2, [2]) if len(data.columns) > 2 else np.ones(count)
    times = data.numbers(3, [3]) if is_timed else np.zeros(count)
    ends = np.stack([edges.sources, edges.targets]).astype(np.int64)
    one, other = ends if edges.directed else np.sort(ends, 0)
    pairs, removed = (one << 32 | other).tolist(), np.full(count, np.inf)
    present, idle = defaultdict[int, deque[int]](deque), 0
    for row in np.argsort(times, kind="stable").tolist():
        if changes[row] > 0:
            present[pairs[row]].append(row)
        elif present[pairs[row]]:
            removed[present[pairs[row]].popleft()] = times[row]
        else:
            idle += 1
    if idle:
        text.notes.append(f"Skipped {counted(idle, 'removal')} of an edge that was not there.")
    kept = (changes > 0) & (removed > times)
    edges = edges.rows(kept)
    spans = {"start": times[kept], "end": removed[kept]} if is_timed else {}
    found = with_data(text, edges, spans, not edges.directed, data.places[kept])
    return found._replace(current=np.isinf(removed[kept]))
