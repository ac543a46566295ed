"""How often each move has been made: the `flows` of a result."""

import dataclasses
import numbers
from collections.abc import Iterator, Mapping, Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jaxbin.core import checks

NO_GROUPS = "by_group needs a network with groups: pass jaxbin.Groups(graph, by=...)."

State = int | str
NamedMove = tuple[State, State]


class Flows(eqx.Module, Mapping[NamedMove, Array | np.ndarray]):  # type: ignore[misc]
    """The moves made since time 0, for each node. It reads like a dict: `flows["E", "I"]`.

    The states of a two-state model are 0 and 1. Each value is shaped like the result's `density`.
    """

    # Both end in an axis for the moves, and one for the two sums: since time 0, and since the time
    # before. In the second, the groups come before these.
    _values: Array | np.ndarray
    _states: tuple[State, ...] = eqx.field(static=True)
    _moves: tuple[tuple[int, int], ...] = eqx.field(static=True)
    _by_group: Array | np.ndarray | None = None
    _by_interval: bool = eqx.field(default=False, static=True)

    @property
    def by_group(self) -> "Flows":
        """On `Groups`, the moves for each node of a group. The last axis follows their `labels`.

        Where there are runs, it is the mean over them.
        """
        if self._by_group is None:
            raise AttributeError(NO_GROUPS)
        return dataclasses.replace(self, _values=self._by_group, _by_group=None)

    @property
    def by_interval(self) -> "Flows":
        """The moves since the time before in `ts`, such as the new cases of each day.

        The first interval starts at 0. These keep their digits where a difference of two totals
        would be lost in rounding, so take them for a logarithm.
        """
        return dataclasses.replace(self, _by_interval=True)

    def __getitem__(self, move: NamedMove) -> Array | np.ndarray:
        try:
            place = move_position(move, self._states, self._moves)
        except (TypeError, ValueError) as error:
            raise KeyError(str(error)) from None
        return self._values[..., place, int(self._by_interval)]

    def __iter__(self) -> Iterator[NamedMove]:
        return ((self._states[old], self._states[new]) for old, new in self._moves)

    def __len__(self) -> int:
        return len(self._moves)

    def _named(self) -> Iterator[tuple[str, Array | np.ndarray]]:
        """Every array under a plain name, such as "E_to_I" and "E_to_I_by_group"."""
        parts = {"": self} | ({} if self._by_group is None else {"_by_group": self.by_group})
        for suffix, part in parts.items():
            yield from ((f"{old}_to_{new}{suffix}", values) for (old, new), values in part.items())

    def __repr__(self) -> str:
        return f"Flows({_listed(self._states, self._moves)})"


def move_position(move: object, states: Sequence[State], moves: Sequence[tuple[int, int]]) -> int:
    """Where a move that a user names is among `moves`, which are pairs of places in `states`."""
    known = f"The model's moves are {_listed(states, moves)}."
    if not isinstance(move, tuple) or len(move) != 2:
        raise TypeError(f"A move is a pair (old, new) of states, not {move!r:.80}. {known}")
    for state in move:
        if not isinstance(state, str | numbers.Integral) or state not in states:
            hint = checks.suggestion(state, states, 0.5)
            raise ValueError(f"Unknown state {state!r:.40} in the move {move!r:.80}.{hint} {known}")
    pair = (states.index(move[0]), states.index(move[1]))
    if pair not in moves:
        raise ValueError(f"The model has no move from {move[0]!r} to {move[1]!r}. {known}")
    return moves.index(pair)


def _listed(states: Sequence[State], moves: Sequence[tuple[int, int]]) -> str:
    return ", ".join(repr((states[old], states[new])) for old, new in moves)
