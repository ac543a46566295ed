"""Edge lists: CSV, TSV, and the text files of SNAP, KONECT and Network Repository."""

import re
from itertools import chain

import numpy as np
import pandas as pd

from jaxbin.core import checks
from jaxbin.core.notices import counted
from jaxbin.io.body import Body, as_text, read_body
from jaxbin.io.columns import MISSING, SKIP_ADVICE, candidates
from jaxbin.io.rows import (
    NUMBER,
    SPACES,
    TOTAL,
    Header,
    Row,
    Rows,
    bare_name,
    usual_width,
)
from jaxbin.networks.adjacency import Edges
from jaxbin.networks.column_names import declared_ends, roles_by_name
from jaxbin.networks.ends import Pair, doubt_of_fractions, readings
from jaxbin.networks.reading import doubts, printed
from jaxbin.networks.reading.absent_edges import from_events
from jaxbin.networks.reading.file_edges import FileEdges, data_table
from jaxbin.networks.reading.header_counts import apply_counts, counts_in_row, read_counts
from jaxbin.networks.reading.headers import find_header
from jaxbin.networks.reading.labels import INTEGER
from jaxbin.networks.reading.numbering import numbered_edges
from jaxbin.networks.reading.options import Column, Options

_LISTS = "If a line lists all the neighbours of a node, pass format='adjlist'."
_EXTRA = re.compile(r"[-+.]?\d|\{")
_DIRECTIONS = {"directed": False, "undirected": True, "mutual": True}  # is it mutual?


def read_edge_list(rows: Rows, sample: list[Row], options: Options) -> FileEdges:
    """The edges in two columns, with the data in the others."""
    text, counts = rows.text, None
    if options.header == "counts":
        counts, sample = counts_in_row(rows, *sample[0]), sample[1:]
    header = find_header(rows, sample, options)
    sample = [row for row in sample if row[0] >= header.start]
    if not sample:
        raise text.error(None, "has a header and no edges below it.")
    counts, has_dicts = counts or read_counts(rows, header.start), rows.has_attributes
    if has_dicts and options.columns is None:
        printed.require_two_labels(rows, sample)
    width = max(usual_width(sample), 3 if has_dicts else 2)
    is_spaced = rows.delimiter == SPACES
    width = width if is_spaced and options.columns is None else max(width, len(header.names))

    ends = declared_ends(header.names) or ((0, 1) if counts.is_konect or has_dicts else None)
    ends = _given_ends(options.columns, header.names, width) if options.columns else ends
    body = read_body(rows, header, max(width, max(ends or (0, 1)) + 1), ends or ())
    others = list[Pair]()
    if ends is None:
        ends, others = readings(header.names, body.columns, _other_roles(header.names, options))
        if ends is None:
            raise doubts.which_columns(rows, header, sample, others, options)
        if not others and (doubt := doubt_of_fractions(*(body.columns[end] for end in ends))):
            text.ambiguities.append(f"{text.path}: {doubt} If they are nodes, pass columns={ends}.")
    if any(body.columns[end].dtype == float for end in ends):
        body = read_body(rows, header, width, ends)
    body = _complete_rows(rows, body, ends, options.skip_missing)
    _check_uneven(rows, sample, body, ends, options.columns is not None)

    edges = numbered_edges(text, body.columns[ends[0]], body.columns[ends[1]], options)
    if edges.sources.size:
        doubts.note_all(rows, header, sample, edges, [ends, *others], options)
    found = _with_roles(rows, header, body, edges, ends, counts.is_konect)
    found = found._replace(edges=apply_counts(rows, counts, found.edges))
    if counts.is_konect and not counts.directed:
        found = found._replace(mutual=True)
    return from_events(text, found) if counts.dynamic else found


def _given_ends(columns: tuple[Column, Column], names: list[str], width: int) -> Pair:
    source, target = (
        (candidates(names, c, ()) or [names.index(checks.choice("column", c, names))])[0]
        if isinstance(c, str)
        else checks.integer("A position in columns", c, 0, width - 1)
        for c in columns
    )
    if source == target:
        raise ValueError(f"columns must be two different columns, not {columns!r}.")
    return source, target


def _other_roles(names: list[str], options: Options) -> list[int]:
    """The columns that the user has called weights, layers or times."""
    places = (candidates(names, c, ()) if isinstance(c, str) else [c] for c in options.others)
    return list(chain.from_iterable(places))


def _complete_rows(rows: Rows, body: Body, ends: Pair, skip_missing: bool | None) -> Body:
    """The rows that have both their nodes. Any other is a total, is skipped, or is refused."""
    if 0 not in ends and len(body.lines) > 1 and TOTAL.fullmatch(str(body.columns[0][-1])):
        rows.text.notes.append(f"Skipped the total in line {body.lines[-1]}.")
        body = body.rows(body.lines != body.lines[-1])
    lacking = np.zeros(len(body.lines), bool)
    for column in (body.columns[end] for end in ends if body.columns[end].dtype == object):
        lacking |= pd.Index(column, dtype=object).isin(MISSING) if skip_missing else column == ""
    if not lacking.any():
        return body
    for row in np.flatnonzero(lacking & (not skip_missing)):
        cells = [str(column[row]) for column in body.columns]
        if not (TOTAL.fullmatch(cells[0]) and not any(cells[1 : max(ends) + 1])):
            raise rows.text.error(
                int(body.lines[row]),
                f"an edge needs two nodes, but the line holds {cells!r:.100}.{SKIP_ADVICE} If the "
                "nodes are in other columns, pass columns=. If its cells are split in the wrong "
                f"place, pass delimiter=, or comments='' to keep a #. {_LISTS}",
            )
    if skip_missing:
        rows.text.notes.append(f"Skipped {counted(lacking.sum(), 'row')} without two nodes.")
    return body.rows(~lacking)


def _check_uneven(rows: Rows, sample: list[Row], body: Body, ends: Pair, chosen: bool) -> None:
    """Allow a row to lack or add a number, but not to be split in the middle of a label."""
    width, kept = usual_width(sample), len(body.columns)
    # A row that differs in length alone may be split within a label, whichever columns are chosen.
    is_ragged = 10 * sum(len(cells) != width for _, cells in sample) >= len(sample)
    for line, cells in [] if chosen and is_ragged else body.uneven:
        extra = cells[max(ends) + 1 :]
        # Words after two numbers are neither parts of a label nor more neighbours.
        is_tagged = all(map(INTEGER.fullmatch, cells[:2])) and extra and not NUMBER.match(extra[0])
        if len(cells) == width or (is_tagged and rows.delimiter != SPACES and sum(ends) == 1):
            continue
        if abs(len(cells) - width) > 1 or not all(map(_EXTRA.match, extra)):
            further = f" To ignore further cells, pass columns={ends}. {_LISTS}" * is_ragged
            raise rows.text.error(
                line,
                f"has {len(cells)} cells where most lines have {width}: {cells!r:.100}. Each line "
                "must be one edge. Quote labels that contain the separator, or pass delimiter=."
                + further,
            )
    if longer := sum(len(cells) > kept for _, cells in body.uneven):
        rows.text.notes.append(
            f"Ignored what follows column {kept - 1} in {counted(longer, 'row')}."
        )


def _with_roles(
    rows: Rows, header: Header, body: Body, edges: Edges, ends: Pair, is_konect: bool
) -> FileEdges:
    """The edges with their columns, and with what the header or the format says that those are."""
    names = (header.names + [""] * len(body.columns))[: len(body.columns)]
    columns = list(body.columns)
    if rows.has_attributes:
        attributes = printed.attributes(rows.text, columns.pop(), body.lines)
        names, columns = names[:-1] + list(attributes), columns + list(attributes.values())
    headings = [name or str(i) for i, name in enumerate(names)]
    if is_konect and not any(names) and sum(ends) == 1:
        names[2:4] = ["weight", "time"][: len(names) - 2]
    data = data_table(rows.text, headings, columns, body.lines)
    data = data._replace(names=names, delimiter=rows.delimiter, if_missing=SKIP_ADVICE)
    roles = {"source": ends[0], "target": ends[1]} | roles_by_name(data, ends)
    for i in (i for i, name in enumerate(names) if bare_name(name) in ("type", "direction")):
        codes, words = pd.factorize(as_text(columns[i]))  # as Gephi writes
        if {word.lower() for word in words} <= _DIRECTIONS.keys():
            mutual = np.array([_DIRECTIONS[word.lower()] for word in words], bool)[codes]
            edges = edges._replace(directed=not mutual.all())
            return FileEdges(edges, data, roles | {"direction": i}, mutual, is_table=True)
    return FileEdges(edges, data, roles, mutual=False, is_table=not rows.has_attributes)
