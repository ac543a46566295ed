"""From the columns of a file to the weights, layers and times of its links."""

import dataclasses
from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxbin.core.notices import counted
from jaxbin.io.columns import Table
from jaxbin.io.dates import as_moments, order_shown
from jaxbin.io.text import Text
from jaxbin.networks.adjacency import pattern
from jaxbin.networks.edge_data import EdgeData
from jaxbin.networks.reading.file_edges import FileEdges
from jaxbin.networks.reading.labels import tidy, typed
from jaxbin.networks.reading.roles import Roles, column_in_words

_MOST_NAMED = 20


def link_data(
    text: Text, found: FileEdges, roles: Roles, directed: bool | None, dayfirst: bool | None
) -> EdgeData:
    """What `Links` is made from. Its columns are named by their roles."""
    edges, table = found.edges, found.data
    values = _values(text, found, roles, dayfirst)
    _note_what_is_left(text, found, roles, is_direction_given=directed is not None)
    data = EdgeData(
        edges.sources,
        edges.targets,
        labels=edges.labels,
        directed=bool(edges.directed if directed is None else directed),
        names=list(values),
        read=values.__getitem__,
        noun="column",
        index=pd.Index(table.places, copy=False),
        row_noun=table.noun.capitalize(),
        of_nodes=dict(zip(edges.labels, edges.attributes, strict=False)),
        has_open_times=not found.is_table,
    )
    mutual = np.broadcast_to(found.mutual, edges.sources.shape)
    if not (data.directed and mutual.any()):
        return data
    # Among arcs, an edge without a direction is one each way.
    rows = np.append(np.arange(len(mutual)), np.flatnonzero(mutual))
    return dataclasses.replace(
        data,
        sources=np.append(edges.sources, edges.targets[mutual]),
        targets=np.append(edges.targets, edges.sources[mutual]),
        read=lambda name: values[name].iloc[rows].reset_index(drop=True),
        index=pd.Index(table.places[rows]),
    )


def without_gaps(text: Text, found: FileEdges, roles: Roles) -> FileEdges:
    """The edges that have a value in each column that is used."""
    table, gaps = found.data, []
    for role, columns in roles.items():
        # Outside a table, only the layer has no default.
        has_default = not found.is_table and role != "layer"
        gaps += [table.is_missing(i) & ~(has_default & (table.columns[i] == "")) for i in columns]
    kept = ~np.any([np.zeros(found.edges.sources.size, bool), *gaps], axis=0)
    if kept.all():
        return found
    text.notes.append(f"Skipped {counted((~kept).sum(), 'row')} without a value.")
    return found._replace(
        edges=found.edges.rows(kept),
        data=found.data.rows(kept),
        mutual=found.mutual[kept] if isinstance(found.mutual, np.ndarray) else found.mutual,
    )


def _values(
    text: Text, found: FileEdges, roles: Roles, dayfirst: bool | None
) -> dict[Hashable, pd.Series]:
    if dayfirst is None:
        times = (i for role in ("start", "end") for i in roles.get(role, ()))
        dayfirst = order_shown(found.data.columns[i] for i in times)
    values: dict[Hashable, pd.Series] = {}
    for role, columns in ((role, columns) for role, columns in roles.items() if columns):
        try:
            is_layer = role == "layer"
            values[role] = (
                _layers(found.data, columns[0])
                if is_layer
                else _quantities(found, role, columns, dayfirst)
            )
        except ValueError as error:
            if columns != [found.roles.get(role)]:
                raise
            option = "start" if role == "end" else role
            raise ValueError(f"{error} To do without that column, pass {option}=None.") from None
    for role, other in [("start", "end"), ("end", "start")]:
        if roles.get(role) == []:
            values[role] = values[other].where(np.zeros(len(values[other]), bool))
    if "duration" in values:
        if "end" in values or "start" not in values or values["start"].dtype != float:
            raise text.error(
                None, "a column of durations needs a start= in numbers of its unit, and no end=."
            )
        values["end"] = values["start"] + values.pop("duration")
    return values


def _layers(table: Table, column: int) -> pd.Series:
    codes, written = pd.factorize(table.columns[column])
    names = [tidy(str(name)) for name in written.tolist()]
    if "" in names:
        raise table.fault(column)(int(np.argmax(codes == names.index(""))), "")
    places, layers = pd.factorize(np.array(typed(names), object))
    return pd.Series(pd.Categorical.from_codes(places[codes], layers))


def _quantities(
    found: FileEdges, role: str, columns: list[int], dayfirst: bool | None
) -> pd.Series:
    """Weights or times. Outside a table a missing weight is 1, and a missing time stays so."""
    table = found.data
    given = np.ones(1, bool) if found.is_table else (table.columns[columns[0]] != "").to_numpy()
    table = table if given.all() else table.rows(given)
    if role in ("start", "end"):
        values = as_moments(table, columns, dayfirst)
    else:
        values = pd.Series(table.numbers(columns[0], columns), copy=False)
    if given.all():
        return values
    values = values.set_axis(np.flatnonzero(given)).reindex(range(given.size))
    return values.fillna(1.0) if role == "weight" else values


def _note_what_is_left(
    text: Text, found: FileEdges, roles: Roles, is_direction_given: bool
) -> None:
    edges, used = found.edges, [i for columns in roles.values() for i in columns]
    if unused := found.further_columns(used):
        named = ", ".join(column_in_words(found.data, i) for i in unused[:_MOST_NAMED])
        more = f" and {len(unused) - _MOST_NAMED:,} more" * (len(unused) > _MOST_NAMED)
        text.notes.append(
            f"Left unused: {named}{more}. To use one, pass it as weight=, layer=, start= or end=."
        )
    if loops := int((edges.sources == edges.targets).sum()):
        text.notes.append(f"Dropped {counted(loops, 'self-loop')}.")
    is_settled = is_direction_given or edges.directed or found.mutual is not False
    if not is_settled and "start" not in roles and (pairs := _pairs_both_ways(found)):
        text.notes.append(
            f"It lists {counted(pairs, 'pair')} in both directions, and those rows add up. Pass "
            "directed=True if a row acts on its target alone, and directed=False if not."
        )


def _pairs_both_ways(found: FileEdges) -> int:
    edges, size = found.edges, len(found.edges.labels)
    arcs = pattern(edges.sources, edges.targets, size)
    return (arcs.multiply(arcs.T).nnz - np.count_nonzero(arcs.diagonal())) // 2
