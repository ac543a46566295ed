"""The terms of a log-likelihood: finding them by a replay, and their values for a model."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbin.core import checks
from jaxbin.core.limits import require_memory
from jaxbin.histories.replay import (
    KIND_BITS,
    RATES,
    STATE_BITS,
    STAY,
    Ledgers,
    Reading,
    TermTable,
    empty_table,
    replay,
)
from jaxbin.models._base import Model
from jaxbin.models._densities import log_density, log_survival
from jaxbin.models._duration import Duration
from jaxbin.models._link_sums import LinkSums, link_sums
from jaxbin.models._multistate import scheme_of
from jaxbin.models._per_group import in_group
from jaxbin.models._stages import Move
from jaxbin.models._timed_moves import durations_of, has_durations
from jaxbin.models._timetable import every_period, in_period
from jaxbin.networks.links import Links
from jaxbin.simulation.events import Logs
from jaxbin.simulation.general.calendar import CHANGE, Calendar
from jaxbin.simulation.general.layout import layout_of
from jaxbin.simulation.graphs import Graph
from jaxbin.simulation.table import bits_for

_FIRST_ROOM = 2**12
_NO_CHANGES, _NONE = np.empty(0, CHANGE), np.empty(0)
_NO_CONTACTS = Calendar(
    _NO_CHANGES, np.inf, _NO_CHANGES, _NONE, np.zeros(1, np.int64), _NONE, False, 1.0, np.inf
)


class Block(NamedTuple):
    """Terms of one kind, state and new state. They are the `rows` of the table they came from."""

    kind: int
    state: int
    new: int
    rows: Int[np.ndarray, " terms"]
    groups: Int[np.ndarray, " terms"]
    read: Float[np.ndarray, "columns terms"]

    @property
    def is_exposure(self) -> bool:
        return self.kind >= RATES and self.state == self.new

    def taken(self, chosen: np.ndarray) -> "Block":
        """The terms at these positions."""
        rows, groups, read = self.rows[chosen], self.groups[chosen], self.read[:, chosen]
        return self._replace(rows=rows, groups=groups, read=read)


def blocks_of(labels: np.ndarray, read: Float[np.ndarray, "terms columns"]) -> Iterator[Block]:
    """Sort the rows of a `TermTable` into blocks."""
    bits, mask = KIND_BITS + 2 * STATE_BITS, 2**STATE_BITS - 1
    keys = labels & 2**bits - 1
    order = np.argsort(keys.astype(np.min_scalar_type(keys.max())), kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
        key = int(keys[rows[0]])
        kind, state, new = key >> 2 * STATE_BITS, key >> STATE_BITS & mask, key & mask
        yield Block(kind, state, new, rows, labels[rows] >> bits, read[rows].T.copy())


class Form(NamedTuple):
    """All that decides which terms a model has. Its parameters decide only their values.

    `places` are those of its `Timetable`.
    """

    sums: LinkSums
    reading: Reading
    places: Int[np.ndarray, "periods schedules"]
    calendar: Calendar

    def terms(
        self,
        graphs: Sequence[Graph],
        logs: Logs,
        ledgers: Ledgers,
        signal: np.ndarray,
        room: int = 0,
    ) -> TermTable:
        """The terms of these runs, with their amounts. There is one graph, or one for each run."""
        room, width = max(room, _FIRST_ROOM), self.sums.size + 1
        while True:
            require_memory(
                (64 + 24 * width) * room,
                f"A likelihood with up to {room:,} different terms",
                "Use fewer moves, or weights that take fewer values.",
            )
            self.follow(graphs, logs, ledgers, table := empty_table(room, width), signal)
            if table.used[0] <= room:
                return table
            room *= 4

    def follow(
        self,
        graphs: Sequence[Graph],
        logs: Logs,
        ledgers: Ledgers,
        table: TermTable,
        signal: np.ndarray,
    ) -> None:
        """Replay the runs into this table."""
        step = len(logs.counts) // len(graphs)
        for first, graph in zip(range(0, len(logs.counts), step), graphs, strict=True):
            span = (first, first + step)
            replay(self.reading, graph, self.calendar, logs, ledgers, table, *span, signal)


def form_of(
    model: Model, links: Links | None, groups: np.ndarray | None, end: float, together: bool
) -> Form:
    """The form of an aligned model up to the time `end`. Its schedules' times must be concrete."""
    periods, constant = every_period(model, end), in_period(model)
    if len(periods.places) + RATES > 2**KIND_BITS:
        raise ValueError(f"{len(periods.places):,} periods of a Schedule are too many to follow.")
    scheme = scheme_of(constant)
    sums, states = link_sums(model, scheme, links), len(scheme.states)

    def left_by(moves: Sequence[int]) -> np.ndarray:
        return np.isin(np.arange(states), [scheme.moves[move][0] for move in moves])

    timed = np.zeros((states, states), bool)
    for old, new in durations_of(model) if has_durations(model) else ():
        timed[old, old] = timed[old, new] = True
    reading = Reading(
        bits=bits_for(states),
        places=np.array(sums.places, np.int64),
        listens=left_by(sums.moves_that_read(constant)),
        timed=timed,
        reads_k=bool(sums.moves_by_node(constant, in_groups=False)),
        groups=np.array(() if groups is None else groups, np.int64),
        by_group=left_by(sums.moves_by_node(constant, in_groups=True)),
        switches=np.array(periods.switches, float),
        with_starts=False,
        together=together,
    )
    calendar = layout_of(links).calendar if links else _NO_CONTACTS
    return Form(sums, reading, np.asarray(periods.places), calendar)


class Values:
    """The values of terms, for an aligned model and the `shares` of its start, even if traced."""

    def __init__(
        self, form: Form, model: Model, shares: Float[Array, "states *groups"] | None = None
    ) -> None:
        self._form, self._model, self._shares = form, model, shares

    @functools.cached_property
    def durations(self) -> dict[Move, Duration]:
        return durations_of(self._model) if self._form.reading.timed.any() else {}

    def rates(self, block: Block) -> dict[int, Float[Array, " terms"]]:
        """By new state, the plain rates out of the block's state."""
        sums, timed = self._form.sums, self._form.reading.timed
        model = in_period(self._model, self._form.places[block.kind - RATES])
        rates = sums.rates(in_group(model, block.groups), block.read[-1], block.read[:-1])
        xp, shape = checks.numpy_for(rates), block.rows.shape
        return {
            new: xp.broadcast_to(xp.asarray(rate, float), shape)
            for (old, new), rate in zip(sums.scheme.moves, rates, strict=True)
            if old == block.state and not timed[old, new]
        }

    def laws(self, block: Block) -> dict[int, Duration]:
        """By new state, the durations out of the block's state, in the group of each term."""

        def in_groups(duration: Duration) -> Duration:
            if duration.law == "empirical":
                return duration
            return jax.tree.map(lambda x: x[block.groups] if np.ndim(x) else x, duration)

        return {m[1]: in_groups(law) for m, law in self.durations.items() if m[0] == block.state}

    @np.errstate(all="ignore")
    def of(self, block: Block) -> Float[Array | np.ndarray, " terms"]:
        """The value of each term. It is NaN where a rate is not valid."""
        xp, nothing = checks.numpy_for(self._model, self._shares), np.zeros(block.rows.shape)
        if block.is_exposure:
            rates = self.rates(block).values()
            return -sum((r * xp.where(r < 0, np.nan, 1.0) for r in rates), nothing)
        if block.kind >= RATES:
            return xp.log(self.rates(block)[block.new])
        if block.kind == STAY:
            lengths, has_moved = block.read[0], block.new != block.state
            parts = (
                log_density(law, lengths)
                if new == block.new
                else log_survival(law, lengths, or_equal=has_moved)
                for new, law in self.laws(block).items()
            )
            return sum(parts, nothing)
        assert self._shares is not None
        shares = self._shares[block.state]
        return xp.log(shares[block.groups] if shares.ndim else shares) + nothing
