"""Signs that an edge list has a second plausible reading.

None of them changes what is read. Each adds a warning that names the other reading, and the option
that picks it.
"""

import re
import unicodedata
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxbin.io.columns import MISSING
from jaxbin.io.rows import NUMBER, SPACES, Header, Row, Rows, usual_width
from jaxbin.networks.adjacency import Edges
from jaxbin.networks.column_names import is_neighbour_name, named_ends
from jaxbin.networks.ends import Pair, described
from jaxbin.networks.reading.labels import INTEGER
from jaxbin.networks.reading.neighbour_lists import listed
from jaxbin.networks.reading.options import Options
from jaxbin.networks.reading.printed import SPACED_LABELS

_TIGHT_COMMENT = re.compile(r"^[ \t]*[#%]\w.*", re.M)
# With marks between thousands, or in the digits of another script.
_ODD_INTEGER = re.compile(r"[1-9]\d{0,2}([., ]\d{3})+|[^\D0-9]+")
_LABELS_TRIED = 200
_LISTS = "a node and all its neighbours in each row (format='adjlist')"
_TWO_MODE = "a matrix between two kinds of node (format='two-mode')"


def note_all(
    rows: Rows, header: Header, sample: list[Row], edges: Edges, pairs: list[Pair], options: Options
) -> None:
    """Note each doubt that no option has settled. The first of the `pairs` gave the `edges`."""
    if options.comments is None:
        _refuse_hidden_edges(rows, header.start, usual_width(sample), edges)
    if options.header is None and not header.names:
        _note_first_row(rows, sample[0], edges, pairs[0])
    if options.columns is None:
        taken, *others = (described(pair, header.names) for pair in pairs)
        if options.format is None and not named_ends(header.names):
            others += _other_shapes(rows, header.names, sample, edges, in_doubt=bool(others))
        if others:
            first = [header.names] * bool(header.names) + [cells for _, cells in sample[:3]]
            shown = "".join(f"\n  {cells!r:.160}" for cells in first)
            rows.text.note_ambiguity("It", taken, *others, shown=f" Its first rows are:{shown}")
    if options.labels is None and isinstance(edges.labels[0], str):
        _note_labels(rows, edges, options.skip_missing)


def _refuse_hidden_edges(rows: Rows, start: int, width: int, edges: Edges) -> None:
    """A line such as `#python,ann` may be a comment, or an edge from a hashtag."""
    text = rows.text
    if not isinstance(edges.labels[0], str) or not ("#" in text.content or "%" in text.content):
        return
    labels, line, position = set(edges.labels), 1, 0
    for match in _TIGHT_COMMENT.finditer(text.content):
        line += text.content.count("\n", position, position := match.start())
        cells = rows.split(line, match[0].replace(rows.quote, ""))
        if len(cells) == width > 1 and (
            labels.intersection(cells[:2])
            or cells[1].startswith(cells[0][0])
            or (line >= start and rows.delimiter != SPACES)
        ):
            raise text.error(
                line,
                f"{match[0]!r:.80} may be a comment or an edge. Pass comments={cells[0][0]!r} to "
                "skip such lines, or comments='' to read them.",
            )


def _note_first_row(rows: Rows, row: Row, edges: Edges, pair: Pair) -> None:
    """A first edge that is unlike the rest may be a header, or the numbers of nodes and edges."""
    line, first = row
    if edges.sources.size < 3:
        return
    ends, count = np.array([edges.sources[0], edges.targets[0]]), edges.sources.size - 1
    sources, targets = edges.sources[1:], edges.targets[1:]
    one, other = (edges.labels[end] for end in ends)
    recur = [end in sources or end in targets for end in ends]
    header, others = "a header (header=True)", []
    if isinstance(one, str):
        others += [header] * (not any(recur))
    else:
        low, high = sorted([one, other])  # type: ignore[type-var]
        if first == [str(i) for i in range(len(first))]:  # as pandas names columns
            repeated = ((sources == ends[0]) & (targets == ends[1])).any()
            is_csv = rows.delimiter != SPACES
            others += [header] * bool(not any(recur) or (is_csv and (repeated or len(first) > 2)))
        nodes: Any = low if high == count else high if low == count else -1
        if pair == (0, 1) and nodes >= len(edges.labels) - len({*ends[np.logical_not(recur)]}):
            others.append("the numbers of nodes and edges (header='counts')")
    if others:
        edge = f"the edge {(one, other)!r:.100} (header=False)"
        rows.text.note_ambiguity(f"Line {line}", edge, *others)


def _other_shapes(
    rows: Rows, names: list[str], sample: list[Row], edges: Edges, in_doubt: bool
) -> Iterator[str]:
    """What the file may be, other than a list of edges."""
    firsts, seconds = ([cell for _, row in sample for cell in row[i : i + 1]] for i in (0, 1))
    is_each_once = in_doubt and len(set(firsts)) == len(firsts)
    if is_each_once or sum(map(is_neighbour_name, names)) > 1 or _holds_lists(edges):
        yield _LISTS
    if is_each_once and names and all(NUMBER.fullmatch(c) for _, row in sample for c in row[1:]):
        yield _TWO_MODE
    if in_doubt and rows.delimiter == SPACES and not any(map(NUMBER.fullmatch, firsts + seconds)):
        yield SPACED_LABELS


def _holds_lists(edges: Edges) -> bool:
    """Whether a good share of the second labels are made of the labels of other nodes."""
    if not isinstance(edges.labels[0], str):
        return False
    seconds: list[Any] = [edges.labels[end] for end in edges.targets[:_LABELS_TRIED]]
    lists = [parts for label in seconds if (parts := listed(label, spaces=True)) != [label]]
    firsts = {edges.labels[end] for end in np.unique(edges.sources)} if lists else set()
    return 4 * sum(map(firsts.issuperset, lists)) >= len(seconds)


def _note_labels(rows: Rows, edges: Edges, skip_missing: bool | None) -> None:
    """Point out a stray word among numbers, and labels that may be slips for each other."""
    labels: Any = edges.labels
    words = [label for label in labels if not INTEGER.fullmatch(label)]
    if skip_missing is None and (missing := [word for word in words if word in MISSING]):
        ends = [np.count_nonzero(end == labels.index(missing[0])) for end in edges[:2]]
        # Among names NA may be one, but then it hardly stands in one column alone.
        if len(missing) == len(words) or (min(ends) == 0 and max(ends) > 1):
            rows.text.note_ambiguity(
                repr(missing[0]), "a node (skip_missing=False)", "no node (skip_missing=True)"
            )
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
