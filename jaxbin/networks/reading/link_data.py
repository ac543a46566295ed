"""From the columns that a file has to the weights, layers and times of its links."""

import re
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from jaxbin.core import checks
from jaxbin.core.notices import counted, first_few
from jaxbin.io.columns import candidates
from jaxbin.io.dates import as_moments
from jaxbin.io.rows import bare_name
from jaxbin.io.text import Text
from jaxbin.networks.edge_data import EdgeData
from jaxbin.networks.links import Length
from jaxbin.networks.reading.file_edges import FileEdges
from jaxbin.networks.reading.labels import tidy, typed
from jaxbin.networks.reading.options import Column

AUTO = "auto"

Asked = Mapping[str, Column | tuple[Column, Column] | None]

_CLOCK = re.compile(r"\d\d?:\d\d.*")


class LinkData:
    """A file's data, and the columns that are `chosen` for each role. Most roles have one."""

    def __init__(self, text: Text, found: FileEdges, dayfirst: bool | None) -> None:
        self.text, self.found, self.table, self.dayfirst = text, found, found.data, dayfirst
        self.chosen: dict[str, list[int]] = {}

    def choose(self, asked: Asked, duration: Length | None, wants_times: bool) -> Length | None:
        """Follow the user, and then the file. Returns the `duration`, unless it named a column."""
        declared, chosen = self.found.roles, self.chosen
        taken = {declared[end]: "columns" for end in ("source", "target") if end in declared}
        given = {role: name for role, name in asked.items() if name not in (AUTO, None)}
        if isinstance(duration, str) and candidates(self.table.names, duration, ()):
            given["duration"], duration = duration, None
        for role, name in given.items():
            is_pair = role in ("start", "end") and isinstance(name, tuple | list) and len(name) == 2
            chosen[role] = [self._position(role, part) for part in (name if is_pair else [name])]  # type: ignore[union-attr]
            for i in chosen[role]:
                if taken.setdefault(i, role) != role:
                    raise self.text.error(
                        None, f"{role} and {taken[i]} both name {self._named(i)}."
                    )
        has_length = duration is not None or "duration" in chosen
        for role in (role for role, name in asked.items() if name == AUTO):
            is_wanted = role != "end" or ("start" in chosen and not has_length)
            if is_wanted and role in declared and declared[role] not in taken:
                chosen[role] = [declared[role]]
        if asked["start"] == AUTO and "start" not in chosen and (pair := self._date_and_time()):
            chosen["start"] = pair
        if not self.found.is_table and not has_length and "start" not in given:
            self._open_missing_bound(asked)
        is_left_to_the_file = not (has_length or wants_times or given.keys() & {"start", "end"})
        if is_left_to_the_file and "start" in chosen and self._are_instants():
            self.text.notes.append(
                f"The times in {self._named(chosen.pop('start')[0])} are instants, so they were "
                "not used and the links never change. To use them, give the contacts a duration=."
            )
            chosen.pop("end", None)
        return duration

    def edge_data(self, directed: bool | None, skip_missing: bool) -> EdgeData:
        """What `Links` is made from. Its columns are named by their roles."""
        found, edges = self.found, self.found.edges
        rows = np.arange(edges.sources.size)
        if skip_missing and found.is_table and self.chosen:
            lacking = np.any([self.table.is_missing(i) for i in self._used()], axis=0)
            if lacking.any():
                self.text.notes.append(f"Skipped {counted(lacking.sum(), 'row')} without a value.")
                rows, self.table = rows[~lacking], self.table.rows(~lacking)
        values = {role: self._values(role) for role in self.chosen if self.chosen[role]}
        if "duration" in values:
            values["end"] = self._ends_after(values.get("start"), values.pop("duration"))
        for role, other in [("start", "end"), ("end", "start")]:
            if self.chosen.get(role) == []:
                values[role] = values[other].where(np.zeros(len(rows), bool))
        sources, targets, places = edges.sources[rows], edges.targets[rows], self.table.places
        self._note_what_is_left(sources, targets, directed)
        directed = edges.directed if directed is None else directed
        if directed and (mutual := np.broadcast_to(found.mutual, edges.sources.shape)[rows]).any():
            both = np.append(np.arange(len(rows)), np.flatnonzero(mutual))
            sources, targets = (
                np.append(sources, targets[mutual]),
                np.append(targets, sources[mutual]),
            )
            values = {role: column.iloc[both] for role, column in values.items()}
            places = places[both] if len(places) else places
        names: list[Hashable] = list(values)
        return EdgeData(
            sources,
            targets,
            labels=edges.labels,
            directed=bool(directed),
            names=names,
            read=values.__getitem__,  # type: ignore[arg-type]
            noun="column",
            index=pd.Index(places),
            row_noun=self.table.noun.capitalize(),
            of_nodes={n: known for n, known in zip(edges.labels, edges.attributes, strict=False)},
            has_open_times=not found.is_table,
        )

    def _position(self, role: str, name: object) -> int:
        table = self.table
        if isinstance(name, str):
            if (place := table.find(name, ())) is None:
                known = list(filter(None, table.names))
                there = f"They are {first_few(known)}." if known else "None has a name."
                noun = "column" if self.found.is_table else "edge attribute"
                problem = f"{role} names {name!r}, which is no {noun}."
                raise self.text.error(None, f"{problem}{checks.suggestion(name, known)} {there}")
            return place
        if not self.found.is_table:
            raise self.text.error(
                None,
                f"has no columns, so {role} must be a name: {first_few(table.names) or 'none'}.",
            )
        return checks.integer(f"The position in {role}", name, 0, len(table.names) - 1)

    def _named(self, column: int) -> str:
        heading = self.table.headings[column]
        return f"column {column}" if heading == str(column) else f"{heading!r:.40}"

    def _used(self) -> list[int]:
        return [i for columns in self.chosen.values() for i in columns]

    def _date_and_time(self) -> list[int] | None:
        pair = [i for n in ("date", "time") for i in candidates(self.table.names, n, ())]
        is_free = len(pair) == 2 and set(pair).isdisjoint(self._used()) and len(self.table.places)
        return pair if is_free and _CLOCK.fullmatch(str(self.table.columns[pair[1]][0])) else None

    def _open_missing_bound(self, asked: Asked) -> None:
        """Where no edge of a dynamic graph has an end, or none a start, that is left open."""
        declared, names = self.found.roles, list(map(bare_name, self.table.names))
        if "start" in declared and "end" not in declared and names[declared["start"]] == "start":
            self.chosen |= {"end": []} if "start" in self.chosen else {}
        elif (
            "end" in declared and "start" not in declared and asked["start"] == asked["end"] == AUTO
        ):
            self.chosen |= {"start": [], "end": [declared["end"]]}

    def _are_instants(self) -> bool:
        if "end" not in self.chosen:
            return True
        bounds = [self.table.columns[i] for role in ("start", "end") for i in self.chosen[role]]
        return len(bounds) == 2 and bounds[0].equals(bounds[1])

    def _values(self, role: str) -> pd.Series:
        table, (column, *more) = self.table, self.chosen[role]
        cells = table.columns[column]
        if role == "layer":
            codes, written = pd.factorize(cells)
            for row in np.flatnonzero(cells == "")[:1].tolist():
                raise table._replace(if_missing=" To use no layers, pass layer=None.").fault(
                    column
                )(row, "")
            names = typed([tidy(str(name)) for name in written.tolist()])
            places, layers = pd.factorize(np.array(names, object))
            return pd.Series(pd.Categorical.from_codes(places[codes], layers))
        given = np.ones(len(cells), bool) if self.found.is_table else (cells != "").to_numpy()
        table = table if given.all() else table.rows(given)
        if role in ("start", "end"):
            values = as_moments(table, [column, *more], self.dayfirst)
        else:
            values = pd.Series(table.numbers(column, [column]), copy=False)
        if given.all():
            return values
        values = values.set_axis(np.flatnonzero(given)).reindex(range(len(given)))
        return values.fillna(1.0) if role == "weight" else values

    def _ends_after(self, starts: pd.Series | None, lengths: pd.Series) -> pd.Series:
        if "end" in self.chosen or starts is None or starts.dtype != float:
            raise self.text.error(
                None,
                "a column of durations needs no end=, and a start= that is in numbers of the same "
                "unit.",
            )
        return starts + lengths

    def _note_what_is_left(
        self, sources: np.ndarray, targets: np.ndarray, directed: bool | None
    ) -> None:
        found, notes = self.found, self.text.notes
        fixed = [found.roles[r] for r in ("source", "target", "direction") if r in found.roles]
        if unused := found.further_columns([*fixed, *self._used()]):
            more = f" and {len(unused) - 20:,} more" * (len(unused) > 20)
            notes.append(
                f"Left unused: {', '.join(map(self._named, unused[:20]))}{more}. To use one, pass it "
                "as weight=, layer=, start= or end=."
            )
        if loops := np.count_nonzero(sources == targets):
            notes.append(f"Dropped {counted(loops, 'self-loop')}.")
        is_undeclared = directed is None and found.mutual is False and not found.edges.directed
        if is_undeclared and "start" not in self.chosen:
            arcs = pd.Index((sources.astype(np.int64) << 32 | targets)[sources != targets]).unique()
            if (
                pairs := np.count_nonzero(
                    arcs.isin((arcs.values & 2**32 - 1) << 32 | arcs.values >> 32)
                )
                // 2
            ):
                notes.append(
                    f"It lists {counted(pairs, 'pair')} in both directions, and those rows add up. "
                    "Pass directed=True if a row acts on its target alone, and directed=False if not."
                )
