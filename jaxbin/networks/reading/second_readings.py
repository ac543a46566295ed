"""Signs that an edge list has a second plausible reading.

None of them changes what is read. Each adds a warning that names the other reading, and the option
that picks it.
"""

import re
import unicodedata
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from jaxbin.io.rows import ATTRIBUTES, NUMBER, SPACES, Rows
from jaxbin.networks.adjacency import Edges
from jaxbin.networks.reading.labels import INTEGER
from jaxbin.networks.reading.layout import EdgeListLayout
from jaxbin.networks.reading.names import is_neighbour_name, is_weight_name, named_ends
from jaxbin.networks.reading.neighbour_lists import listed

_TIGHT_COMMENT = re.compile(r"^[ \t]*[#%]\w.*", re.M)
# With marks between thousands, or in the digits of another script.
_ODD_INTEGER = re.compile(r"[1-9]\d{0,2}([., ]\d{3})+|[^\D0-9]+")
_MOST_COLUMNS, _LABELS_TRIED = 12, 200

LISTS = "a node and all its neighbours in each row (format='adjlist')"
SPACED_LABELS = (
    "two labels with spaces in them (delimiter='last space', 'first space' or 'middle space')"
)


def refuse_hidden_edges(rows: Rows, layout: EdgeListLayout, edges: Edges) -> None:
    """A line such as `#python,ann` may be a comment, or an edge from a hashtag."""
    if not isinstance(edges.labels[0], str):
        return
    labels, text = set(edges.labels), rows.text
    line, position = 1, 0
    for match in _TIGHT_COMMENT.finditer(text.content):
        line += text.content.count("\n", position, position := match.start())
        cells = rows.split(line, match[0].replace(rows.quote, ""))
        if len(cells) == layout.width and (
            labels.intersection(cells[:2])
            or cells[1].startswith(cells[0][0])
            or (line >= layout.start and rows.delimiter != SPACES)
        ):
            raise text.error(
                line,
                f"{match[0]!r:.80} may be a comment or an edge. Pass comments={cells[0][0]!r} to "
                "skip such lines, or comments='' to read them.",
            )


def note_ambiguous_first_row(
    rows: Rows, layout: EdgeListLayout, edges: Edges, first: list[str]
) -> None:
    """A first edge that is unlike the rest may be a header, or the numbers of nodes and edges."""
    if layout.names or edges.sources.size < 3:
        return
    ends, count = np.stack([edges.sources, edges.targets]), edges.sources.size - 1
    one, other = (edges.labels[end] for end in ends[:, 0])
    recur = [bool((ends[:, 1:] == end).any()) for end in ends[:, 0]]
    header, others = "a header (header=True)", []
    if isinstance(one, str):
        others += [header] * (not any(recur))
    else:
        low, high = sorted([one, other])  # type: ignore[type-var]
        if first == [str(i) for i in range(len(first))]:  # as pandas names columns
            repeated = (ends[:, 1:] == ends[:, :1]).all(0).any()
            is_csv = rows.delimiter != SPACES
            others += [header] * bool(not any(recur) or (is_csv and (repeated or len(first) > 2)))
        nodes: Any = low if high == count else high if low == count else -1
        if nodes >= len(edges.labels) - len({*ends[np.logical_not(recur), 0]}):
            others.append("the numbers of nodes and edges (header='counts')")
    if others:
        edge = f"the edge {(one, other)!r:.100} (header=False)"
        rows.text.note_ambiguity(f"Line {layout.start}", edge, *others)


def note_ambiguous_columns(
    rows: Rows, layout: EdgeListLayout, edges: Edges, options: dict[str, Any]
) -> None:
    """The nodes may be in other columns, or in more than two cells of a row."""
    ends = (layout.source, layout.target)
    others = list(_other_columns(rows, layout, options))
    if "format" not in options and _holds_lists(edges):
        others.append(LISTS)
    if others:
        edge_list = f"an edge in each row (columns={ends})"
        rows.text.note_ambiguity("It", edge_list, *dict.fromkeys(others))
    elif layout.is_guessed:
        rows.text.notes.append(
            "The first two columns were taken as the nodes; pass columns= for others."
        )


def _other_columns(rows: Rows, layout: EdgeListLayout, options: dict[str, Any]) -> Iterator[str]:
    if layout.width < 3 or named_ends(layout.names):
        return
    if layout.names and is_neighbour_name(layout.names[min(layout.target, len(layout.names) - 1)]):
        many = sum(map(is_neighbour_name, layout.names)) > 1
        yield from [LISTS] * (many and "format" not in options)
    body = [cells for cells in rows.spread(layout.start) if len(cells) == layout.width]
    if not (layout.is_guessed and body) or body[0][-1] == ATTRIBUTES:
        return
    values = [set(column) for column in zip(*body, strict=True)][layout.source :][:_MOST_COLUMNS]
    taken = _overlap(*values[:2])
    for i, (one, other) in enumerate(pairwise(values[1:]), layout.source + 1):
        weights = any(map(is_weight_name, layout.names[i : i + 2]))
        loops = sum(cells[i] == cells[i + 1] for cells in body)
        # The two ends of edges share their labels, but hardly ever within one row.
        if (
            _overlap(one, other) > np.clip(taken, 1 / 3, 1 / 2)
            and 20 * loops < len(body)
            and not weights
        ):
            yield f"edges between other columns (columns=({i}, {i + 1}))"
    is_each_once = len(values[0]) == len(body) > 2
    if (
        is_each_once
        and "format" not in options
        and _overlap(values[2], values[1] | values[0]) > 0.4
    ):
        yield LISTS
    is_words = not any(NUMBER.fullmatch(cell) for cell in values[0] | values[1])
    if rows.delimiter == SPACES and "delimiter" not in options and is_words and not taken:
        yield from [SPACED_LABELS] * (not all(map(NUMBER.fullmatch, values[2])))


def _overlap(one: set[str], other: set[str]) -> float:
    return len(one & other) / len(one | other)


def _holds_lists(edges: Edges) -> bool:
    """Whether a good share of the second labels are made of the labels of other nodes."""
    if not isinstance(edges.labels[0], str):
        return False
    seconds: list[Any] = [edges.labels[end] for end in edges.targets[:_LABELS_TRIED]]
    lists = [parts for label in seconds if (parts := listed(label, spaces=True)) != [label]]
    firsts = {edges.labels[end] for end in np.unique(edges.sources)} if lists else set()
    return 4 * sum(map(firsts.issuperset, lists)) >= len(seconds)


def warn_of_labels(rows: Rows, edges: Edges) -> None:
    """Point out a stray word among numbers, and labels that may be slips for each other."""
    labels: Any = edges.labels
    if not isinstance(labels[0], str):
        return
    words = [label for label in labels if not INTEGER.fullmatch(label)]
    if 0 < 10 * len(words) <= len(labels) or (words and all(map(_ODD_INTEGER.fullmatch, words))):
        rows.text.notes.append(f"Its labels are text, not integers, because of {words[0]!r:.60}.")
    if remarked := next((label for label in words if " # " in label), None):
        rows.text.notes.append(f"{remarked!r:.60} was read as a label, not as one with a comment.")
    seen: dict[str, str] = {}
    for label in words:
        plain = unicodedata.normalize("NFKC", label).casefold().rstrip(".")
        if len(plain) > 1 and (twin := seen.setdefault(plain, label)) != label:
            rows.text.notes.append(
                f"Labels that differ only in case or form, such as {twin!r:.60} and {label!r:.60}, "
                "are different nodes."
            )
            return
