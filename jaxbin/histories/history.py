"""A list of who made which move when."""

from __future__ import annotations

import datetime
from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd

from jaxbin.core import checks
from jaxbin.core.notices import counted, first_few
from jaxbin.networks.types import Node
from jaxbin.simulation.simulate import Simulation
from jaxbin.simulation.states import NodeStates

if TYPE_CHECKING:
    from jaxbin.histories.likelihood import Prepared

Moment = float | str | datetime.date | np.datetime64
_NEEDED, _OPTIONAL = ("time", "node", "new"), ("old", "run")


@jax.tree_util.register_static
class History:
    """Every move of every node, as in a line list. `log_likelihood` and `fit` take it as data.

    It must be complete: a move that is not listed did not happen. Moves with the same time do not
    cause each other. The `Duration` of a node's first state begins at time 0.

    Args:
        events: A DataFrame with a row for each move, in order of time: its `time`, its `node` and
            the `new` state. A column `old` is checked, and one called `run` divides the rows into
            independent histories. Or the result of `simulate(..., events=True)`, which knows its
            start and its end.
        initial_nodes: The nodes that are in state 1, or in the seed state, at time 0. With named
            states it may be a dict from states to such lists. The others are in the first state.
        initial: In place of that, a dict from each node to its state, or the `initial_state` of a
            simulation.
        end: The time until which the nodes were watched. By default, that of the last move.
        columns: The table's own headings, such as `{"time": "onset", "node": "id"}`.
        origin: If the times are dates, the date of time 0. They then count in days, and `end` may
            be a date too.

    Example:
        Ada infects Bo after 2 days, and recovers a day later:

        >>> import jaxbin as jb
        >>> import networkx as nx
        >>> import pandas as pd
        >>> events = pd.DataFrame({"time": [2, 3], "node": ["Bo", "Ada"], "new": ["I", "R"]})
        >>> history = jb.History(events, initial_nodes={"I": ["Ada"]}, end=4)
        >>> history
        History(2 moves, until time 4)
        >>> model, pair = jb.models.SIR(infection=0.5, recovery=0.2), nx.Graph([("Ada", "Bo")])
        >>> print(f"{jb.log_likelihood(model, pair, history):.4f}")
        -4.3026
    """

    def __init__(
        self,
        events: pd.DataFrame | Simulation,
        *,
        initial_nodes: Iterable[Hashable] | Mapping[str, Iterable[Hashable]] | None = None,
        initial: Mapping[Node, int | str] | NodeStates | None = None,
        end: Moment | None = None,
        columns: Mapping[str, Hashable] | None = None,
        origin: Moment | None = None,
    ) -> None:
        runs = None
        if isinstance(events, Simulation):
            if any(each is not None for each in (initial_nodes, initial, columns, origin)):
                raise ValueError("A simulation knows its start and its columns. Pass only end=.")
            runs, initial = pd.RangeIndex(len(events.density)), _start_of(events)
            events, end = _events_until(events, end)
        self._initial_nodes, self._initial = _checked_start(initial_nodes, initial)
        self._table = table = _named_columns(events, columns)
        for name in table:
            for row in np.flatnonzero(table[name].isna())[:1].tolist():
                raise ValueError(
                    f"{self._row(row)} has no {name}. A History needs every move, with its time. "
                    "If the move had not happened by the end, drop the row."
                )
        table["time"] = times = _in_model_time(table["time"], origin)
        for row in np.flatnonzero(~checks.in_range(times, 0, np.inf))[:1].tolist():
            raise ValueError(
                f"{self._row(row)} has the time {times[row]:g}, but times are finite and start at "
                "0. Give the states at time 0 as initial_nodes=."
            )
        of_row = table["run"] if "run" in table else pd.Series(np.zeros(len(table), int))
        self._runs = pd.Index(of_row.unique() if len(table) else [0]) if runs is None else runs
        self._run_of_row = self._runs.get_indexer(pd.Index(of_row))
        self._order = np.argsort(self._run_of_row, kind="stable")
        self._require_order(times)
        self._end = self._checked_end(times, end, origin)
        self._prepared: Prepared | None = None

    @property
    def events(self) -> pd.DataFrame:
        """The moves, with the columns `time`, `node` and `new`, and `old` and `run` if given."""
        return self._table.copy()

    @property
    def end(self) -> float:
        """The time until which the nodes were watched."""
        return self._end

    def _row(self, position: int) -> str:
        """A row as the user's table calls it."""
        return f"Row {self._table.index[position : position + 1].tolist()[0]!r:.40}"

    def _require_order(self, times: np.ndarray) -> None:
        order = self._order
        is_early = (np.diff(times[order]) < 0) & (np.diff(self._run_of_row[order]) == 0)
        for place in np.flatnonzero(is_early):
            before, row = order[place : place + 2]
            raise ValueError(
                f"The events are out of order. {self._row(row)} has the time {times[row]:g}, after "
                f"a row with {times[before]:g}. Sort them with events.sort_values(...)."
            )

    def _checked_end(self, times: np.ndarray, end: Moment | None, origin: Moment | None) -> float:
        if end is None and not times.size:
            raise ValueError("A History without moves needs end=, the time until which none came.")
        if end is None:
            return float(times.max())
        if origin is not None and isinstance(end, str | datetime.date | np.datetime64):
            end = _in_model_time(pd.Series([pd.Timestamp(end)]), origin)[0]
        last = float(checks.number("end", end, 0))
        for row in np.flatnonzero(times > last)[:1].tolist():
            raise ValueError(
                f"{self._row(row)} has the time {times[row]:g}, which is after the end, {last:g}. "
                "Pass a later end=, or drop the later rows."
            )
        return last

    def __getstate__(self) -> dict[str, object]:
        """What was worked out stays behind."""
        return vars(self) | {"_prepared": None}

    def __repr__(self) -> str:
        runs = f" in {len(self._runs):,} runs" * (len(self._runs) > 1)
        return f"History({counted(len(self._table), 'move')}{runs}, until time {self._end:g})"


def _start_of(simulation: Simulation) -> NodeStates:
    if simulation._events is None:
        raise ValueError("A History needs every move: pass events=True to simulate.")
    return simulation.initial_state


def _events_until(simulation: Simulation, end: Moment | None) -> tuple[pd.DataFrame, float | None]:
    """Runs that were followed to their rest have nothing left to say after the last move."""
    events, last = simulation.events, float(simulation.ts[-1])
    if end is None:
        return events, last if last < np.inf else None
    end = float(checks.number("end", end, 0, last))
    return events[events["time"] <= end], end


def _checked_start(nodes: object, initial: object) -> tuple[object, Mapping | None]:
    """Copies, so that a later change to the user's lists changes nothing."""
    if nodes is None and initial is None:
        raise TypeError(
            "History needs the states at time 0: initial_nodes= or initial=. If all nodes start "
            "in the first state, pass initial_nodes=[]."
        )
    if initial is not None and not isinstance(initial, Mapping):
        raise TypeError(
            "A History's initial gives the state of each node, as a dict or as the initial_state "
            f"of a simulation, not {initial!r:.80}. Or pass initial_nodes=."
        )
    if isinstance(initial, NodeStates) and initial._waits:
        raise ValueError(
            "This start continues an earlier simulation, whose durations began before time 0. A "
            "History must hold the start of each: simulate the whole of it in one call."
        )

    def copied(some: object) -> object:
        if isinstance(some, Mapping):
            return {state: copied(each) for state, each in some.items()}
        is_list = isinstance(some, Iterable) and not isinstance(some, str | bytes)
        return list(some) if is_list else some  # type: ignore[call-overload]

    return copied(nodes), dict(initial) if type(initial) is dict else initial


def _named_columns(events: object, columns: Mapping[str, Hashable] | None) -> pd.DataFrame:
    if not isinstance(events, pd.DataFrame):
        raise TypeError(
            "events must be a DataFrame with the columns time, node and new, or the result of "
            f"simulate(..., events=True), not {type(events).__name__}."
        )
    if columns is not None and not isinstance(columns, Mapping):
        raise TypeError(
            f'columns must be a dict, such as {{"time": "onset"}}, not {columns!r:.80}.'
        )
    given = {
        checks.choice("key in columns", k, _NEEDED + _OPTIONAL): v
        for k, v in (columns or {}).items()
    }
    wanted = {name: name for name in _NEEDED + _OPTIONAL if name in _NEEDED or name in events}
    headings = list(events.columns)
    for name, heading in (wanted | given).items():
        if headings.count(heading) != 1:
            raise ValueError(
                f"events needs one column {heading!r}, but its columns are {first_few(headings)}. "
                f"Name the right one with columns={{{name!r}: ...}}."
            )
    return pd.DataFrame({name: events[h].copy() for name, h in (wanted | given).items()})


def _in_model_time(times: pd.Series, origin: Moment | None) -> np.ndarray:
    if times.dtype == object:
        times = times.infer_objects()
    if pd.api.types.infer_dtype(times) in ("date", "datetime", "datetime64"):
        if origin is None:
            raise ValueError("The times are dates, so History needs origin=, the date of time 0.")
        days = (pd.to_datetime(times) - pd.Timestamp(origin)) / pd.Timedelta(days=1)
        return days.to_numpy(float)
    if len(times) and times.dtype.kind not in "iuf":
        raise TypeError(
            f"The times must be numbers or dates, not {times.iloc[0]!r:.40}. Convert text with "
            "pandas.to_numeric or pandas.to_datetime."
        )
    if origin is not None:
        raise ValueError("origin applies only where the times are dates.")
    return times.to_numpy(float)
