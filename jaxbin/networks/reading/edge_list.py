"""Edge lists: CSV, TSV, and the text files of SNAP, KONECT and Network Repository."""

import re
import sys
from array import array
from collections import defaultdict
from collections.abc import Hashable, Sequence
from decimal import Decimal
from itertools import count
from typing import Any

import numpy as np

from jaxbin.io.rows import NUMBER, SPACES, SPREADSHEET_ERROR, Rows, bare_name
from jaxbin.io.text import Text
from jaxbin.networks.adjacency import Edges
from jaxbin.networks.reading.header_counts import HeaderCounts, apply_counts, read_counts
from jaxbin.networks.reading.labels import INTEGER, is_weight, is_zero, split_ends, tidy, typed
from jaxbin.networks.reading.layout import EdgeListLayout
from jaxbin.networks.reading.names import is_strength_name, is_weight_name
from jaxbin.networks.reading.weights import at_the_end, without_zeros

LABEL_TYPES = ("text", "integer")

_LISTS = "If a line lists all the neighbours of a node, pass format='adjlist'."
_WHOLE = re.compile(r"-?(0|[1-9][0-9]{0,99})(\.0*)?|-?[0-9](\.[0-9]{1,30})?[eE]\+[0-9]{2}")
_NUMERAL = re.compile(r"[-+]?[0-9]{1,100}(\.[0-9]{0,30})?([eE]\+?[0-9]{1,2})?")
_EXTRA = re.compile(r"[-+.]?\d|\{")


def read_edge_list(
    rows: Rows, layout: EdgeListLayout, options: dict[str, Any], counts: HeaderCounts | None
) -> Edges:
    """The edges in two columns. `options` are the user's, and `counts` are from a first row."""
    counts = counts or read_counts(rows, layout.start)
    weight = _weight_column(layout)
    any_width = "columns" in options and _is_ragged(rows, layout)
    ends, spellings, weighted, zeros = _gather(rows, layout, weight, any_width)
    named = name_nodes(rows.text, [tidy(spelling) for spelling in spellings], options.get("labels"))
    positions = {label: i for i, label in enumerate(dict.fromkeys(named))}
    merged = np.fromiter(map(positions.__getitem__, named), np.int32, len(named))
    edges = Edges(
        *split_ends(merged[ends]), list(positions), _says_directed(rows, layout), weighted
    )
    edges, wanted = apply_counts(rows, counts, edges), options.get("zero_edges")
    if wanted is not None and (counts.dynamic or weight is None or weight >= layout.width):
        raise rows.text.error(None, "zero_edges= needs a column of weights, and there is none.")
    if counts.dynamic:
        return at_the_end(rows, layout, edges)
    is_named = weight is not None and any(map(is_strength_name, layout.names[weight : weight + 1]))
    return without_zeros(rows, edges, zeros, is_named, wanted)


def _gather(
    rows: Rows, layout: EdgeListLayout, weight: int | None, any_width: bool
) -> tuple[np.ndarray, list[str], bool, np.ndarray]:
    """The ends of each edge as positions in a list of spellings, and whether there are weights.

    Last come the edges whose weight is 0.
    """
    start, names, source, target, width, _ = layout
    positions: defaultdict[str, int] = defaultdict(count().__next__)
    ends, zeros, weighted = array("i"), array("q"), False
    last, weight = max(source, target), sys.maxsize if weight is None else weight
    # Files that were joined repeat their header. But one of numbers may well be an edge again.
    repeated = None if all(map(NUMBER.fullmatch, names)) else names
    for line, cells in rows:
        if line < start or cells == repeated:
            continue
        if len(cells) <= last or not (cells[source] and cells[target]):
            if cells[0].lower() in ("total", "sum") and not any(cells[1 : last + 1]):
                continue
            raise rows.text.error(
                line,
                f"an edge needs two nodes, but the line holds {cells!r:.100}. If its cells are "
                f"split in the wrong place, pass delimiter=, or comments='' to keep a #. {_LISTS}",
            )
        if len(cells) != width and not any_width:
            _check_uneven(rows, layout, line, cells)
        if weight < len(cells):
            if not (cell := cells[weight]).strip("0.,eE+-") and is_zero(cell):
                zeros.append(len(ends) // 2)
            weighted = weighted or (is_weight(cell) and bool(names or _EXTRA.match(cell)))
        ends.append(positions[cells[source]])
        ends.append(positions[cells[target]])
    return np.asarray(ends), list(positions), weighted, np.asarray(zeros)


def _weight_column(layout: EdgeListLayout) -> int | None:
    if not layout.names:
        return max(layout.source, layout.target) + 1
    weights = (i for i, name in enumerate(layout.names) if is_weight_name(name))
    return next((i for i in weights if i not in (layout.source, layout.target)), None)


def _is_ragged(rows: Rows, layout: EdgeListLayout) -> bool:
    """Whether rows often differ in length. One that does so alone may be split within a label."""
    widths = [len(cells) for line, cells in rows.sample() if line >= layout.start]
    return 10 * sum(width != layout.width for width in widths) >= len(widths)


def _check_uneven(rows: Rows, layout: EdgeListLayout, line: int, cells: list[str]) -> None:
    """Allow a row to lack or add a number, but not to be split in the middle of a label."""
    if rows.delimiter != SPACES and len(cells) <= max(len(layout.names), layout.width):
        return
    extra = cells[max(layout.source, layout.target) + 1 :]
    # Words after two numbers are neither parts of a label nor more neighbours.
    is_tagged = all(map(INTEGER.fullmatch, cells[:2])) and extra and not NUMBER.match(extra[0])
    if is_tagged and rows.delimiter != SPACES and layout.source + layout.target == 1:
        return
    if abs(len(cells) - layout.width) > 1 or not all(map(_EXTRA.match, extra)):
        further = f" To ignore further cells, pass columns={layout.source, layout.target}. {_LISTS}"
        raise rows.text.error(
            line,
            f"has {len(cells)} cells where most lines have {layout.width}: {cells!r:.100}. Each "
            "line must be one edge. Quote labels that contain the separator, or pass delimiter=."
            + further
            * _is_ragged(rows, layout),
        )


def _says_directed(rows: Rows, layout: EdgeListLayout) -> bool:
    """Whether Gephi's Type column calls an edge directed."""
    types = [i for i, name in enumerate(layout.names) if bare_name(name) == "type"]
    return any(
        cell.lower() == "directed"
        for _, cells in rows.sample()
        for i in types
        for cell in cells[i : i + 1]
    )


def name_nodes(text: Text, spellings: list[str], labels: str | None) -> Sequence[Hashable]:
    """The label for each spelling. `labels` is one of LABEL_TYPES, or None to go by the file."""
    if labels == "text":
        return spellings
    if all(map(INTEGER.fullmatch, spellings)):
        return typed(spellings)
    if labels == "integer":
        for spelling in spellings:
            if _whole(spelling, _NUMERAL) is None:
                raise _fault_at(text, spelling, "is not a whole number, as labels='integer' needs")
        return [_whole(spelling, _NUMERAL) for spelling in spellings]
    # NumPy and pandas write the ids in a table of floats as 12.0 or 1.2e+01.
    numbers = [_whole(spelling, _WHOLE) for spelling in spellings]
    if None in numbers:
        for spelling in filter(SPREADSHEET_ERROR.match, spellings):
            raise _fault_at(
                text, spelling, "is a spreadsheet's error, unless you pass labels='text'"
            )
        return spellings
    seen: dict[int | None, str] = {}
    for number, spelling in zip(numbers, spellings, strict=True):
        if seen.setdefault(number, spelling) != spelling:
            raise _fault_at(
                text,
                spelling,
                f"may be the node {seen[number]!r}. Pass labels='integer' if it is, or "
                "labels='text' if it is another",
            )
    return numbers


def _whole(spelling: str, pattern: re.Pattern[str]) -> int | None:
    if pattern.fullmatch(spelling) and (number := Decimal(spelling)) == int(number):
        return int(number)
    return None


def _fault_at(text: Text, label: str, problem: str) -> ValueError:
    """An error at the first line that holds a label."""
    place = re.search(rf"(?<![\w.]){re.escape(label)}(?![\w.])", text.content)
    return text.error(place and text.line_at(place.start()), f"{label!r:.60} {problem}.")
