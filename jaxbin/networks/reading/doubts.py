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
            has_lists = sum(map(is_neighbour_name, header.names)) > 1 or _holds_lists(edges)
            shapes = _other_shapes(rows, header.names, sample) if others else ()
            others += dict.fromkeys([*[_LISTS] * has_lists, *shapes])
        if others:
            rows.text.note_ambiguity("It", taken, *others, shown=_first_rows(header, sample))
    if options.labels is None and isinstance(edges.labels[0], str):
        _note_labels(rows, edges, options.skip_missing)


def which_columns(
    rows: Rows, header: Header, sample: list[Row], pairs: list[Pair], options: Options
) -> ValueError:
    """The question to ask where no two columns can be taken as the nodes."""
    offered = [described(pair, header.names) for pair in pairs]
    offered += _other_shapes(rows, header.names, sample) if pairs and not options.format else ()
    question = (
        f"its first two columns do not look like the nodes. It may be {', or '.join(offered)}. "
        "Pass the option that is right."
        if pairs
        else "needs two columns of nodes, and the others are named as something else. If two hold "
        "nodes all the same, name them with columns=."
    )
    return rows.text.error(None, question + _first_rows(header, sample))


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


def _other_shapes(rows: Rows, names: list[str], sample: list[Row]) -> Iterator[str]:
    """What a file whose columns are in doubt may be, other than a list of edges."""
    firsts, seconds = ([cell for _, row in sample for cell in row[i : i + 1]] for i in (0, 1))
    if len(set(firsts)) == len(firsts):
        yield _LISTS
        if names and all(NUMBER.fullmatch(cell) for _, row in sample for cell in row[1:]):
            yield _TWO_MODE
    if rows.delimiter == SPACES and not any(map(NUMBER.fullmatch, firsts + seconds)):
        yield SPACED_LABELS


def _first_rows(header: Header, sample: list[Row]) -> str:
    first = [header.names] * bool(header.names) + [cells for _, cells in sample[:3]]
    return " Its first rows are:" + "".join(f"\n  {cells!r:.160}" for cells in first)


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
            return
    if 0 < 10 * len(words) <= len(labels) or (words and all(map(_ODD_INTEGER.fullmatch, words))):
        _note_slip(rows, f"Its labels are text, not integers, because of {words[0]!r:.60}.")
    elif remarked := next((label for label in words if " # " in label), None):
        rows.text.notes.append(f"{remarked!r:.60} was read as a label, not as one with a comment.")
    seen: dict[str, str] = {}
    for label in words:
        plain = unicodedata.normalize("NFKC", label).casefold().rstrip(".")
        if len(plain) > 1 and (twin := seen.setdefault(plain, label)) != label:
            twins = f"such as {twin!r:.60} and {label!r:.60}"
            _note_slip(
                rows, f"Labels that differ only in case or form, {twins}, are different nodes."
            )
            return


def _note_slip(rows: Rows, finding: str) -> None:
    rows.text.ambiguities.append(
        f"{rows.text.path}: {finding} If that is a slip, mend the file. If not, pass labels='text'."
    )
