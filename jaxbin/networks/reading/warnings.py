"""Signs that an edge list may not mean what it was read as, looked for once it is read."""

import re
import unicodedata
from typing import Any

import numpy as np

from jaxbin.networks.adjacency import Edges
from jaxbin.networks.reading.labels import INTEGER
from jaxbin.networks.reading.layout import Layout
from jaxbin.networks.reading.rows import SPACES, Rows

_TIGHT_COMMENT = re.compile(r"^[ \t]*[#%]\w.*", re.M)
# With marks between thousands, or in the digits of another script.
_ODD_INTEGER = re.compile(r"[1-9]\d{0,2}([., ]\d{3})+|[^\D0-9]+")


def refuse_hidden_edges(rows: Rows, layout: Layout, edges: Edges) -> None:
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


def warn_of_first_row(rows: Rows, layout: Layout, edges: Edges) -> None:
    """A first edge that is unlike the rest may be a header, or the numbers of nodes and edges."""
    if layout.names or edges.sources.size < 3:
        return
    first = [edges.sources[0], edges.targets[0]]
    one, other = (edges.labels[end] for end in first)
    rest = np.concatenate([edges.sources[1:], edges.targets[1:]])
    if isinstance(one, str):
        doubtful = not np.isin(rest, first).any()
    else:
        doubtful = other == edges.sources.size - 1 and one == np.unique(rest).size
    if doubtful:
        rows.text.notes.append(
            f"Line {layout.start} was read as the edge {(one, other)!r:.100}; pass header=True if "
            "it is a header, or header=False if it is an edge."
        )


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
