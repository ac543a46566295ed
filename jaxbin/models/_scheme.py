"""The states of a model and the moves between them, as the rest of the library reads them."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import ArrayLike

from jaxbin.core import checks
from jaxbin.models._duration import Duration
from jaxbin.models._stages import Move, Step, chain, stage_owners, stage_progress, steps

T = TypeVar("T")


class Staging(NamedTuple):
    """The scheme that the user wrote, and the number of stages for each move with a `Duration`."""

    plain: "Scheme"
    counts: tuple[tuple[Move, int], ...]


class Scheme(NamedTuple):
    """The states of a model and the moves between them. States are given by their index.

    States that no rate tells apart are one *kind* of neighbour. `kinds` has the kind of each state,
    numbered as they first appear. The rates count the kinds that have one state, and the `summed`
    ones. `observed` is one state, or else a weight for each.

    With a `staging`, the states here are stages. Each bears the name of the user's state, whose
    index is that of its first stage.
    """

    states: tuple[Any, ...] = (0, 1)
    kinds: tuple[int, ...] = (0, 1)
    moves: tuple[Move, ...] = ((0, 1), (1, 0))
    seed: int = 1
    observed: int | tuple[float, ...] = 1
    summed: tuple[int, ...] = ()
    staging: Staging | None = None

    @property
    def kind_count(self) -> int:
        return max(self.kinds) + 1

    @property
    def is_named(self) -> bool:
        """Whether the states have names, as those of a `MultiStateModel` do."""
        return isinstance(self.states[0], str)

    @property
    def plain(self) -> "Scheme":
        """The scheme with the user's own states, and no stages."""
        return self.staging.plain if self.staging else self

    @property
    def owners(self) -> tuple[int, ...]:
        """The user's state that each stage belongs to."""
        return tuple(map(self.states.index, self.states))

    def names_of(self, chosen: ArrayLike) -> list[Any]:
        """The user's names for the states that are True here."""
        return list(dict.fromkeys(self.states[state] for state in np.flatnonzero(chosen)))

    @property
    def progress(self) -> list[tuple[int, tuple[tuple[Move, int], ...]]]:
        """Each stage's state, and how far each duration has come that is past its first stage."""
        counts = dict(self.staging.counts) if self.staging else {}
        return stage_progress(len(self.plain.states), counts)

    @property
    def timed(self) -> tuple[int, ...]:
        """The moves that are steps of a `Duration`, whose rates depend on neither k nor q."""
        every = _steps(self.staging) if self.staging else ()
        return tuple(move for move, step in enumerate(every) if step.stage is not None)

    def is_counted(self, state: int) -> bool:
        """Whether the rates may read how many neighbours are of this state's kind."""
        return self.plain.kinds.count(self.kinds[state]) == 1 or self.kinds[state] in self.summed

    @property
    def weights(self) -> np.ndarray:
        """The weight of each state's share in the density."""
        if isinstance(self.observed, int):
            return np.eye(len(self.states))[self.observed]
        return np.array(self.observed)

    @property
    def density_range(self) -> tuple[float, float]:
        """The lowest and the highest density that any shares give."""
        return float(self.weights.min()), float(self.weights.max())

    @property
    def spin(self) -> tuple[float, float] | None:
        """a and b, if the model has a signed order parameter a + b·density."""
        low, high = self.density_range
        if low < 0 < high:
            return 0.0, 1.0
        if len(self.plain.states) > 2 or low == high:
            return None
        return (low + high) / (low - high), 2 / (high - low)

    def density(self, share_of: Callable[[int], T]) -> T:
        """The density, from a function that gives the share of a state."""
        if isinstance(self.observed, int):
            return share_of(self.observed)
        terms = [weight * share_of(s) for s, weight in enumerate(self.observed) if weight]  # type: ignore[operator]
        return sum(terms[1:], terms[0])  # type: ignore[return-value]

    def counting_all(self) -> "Scheme":
        """The scheme in which each state is a kind of its own."""
        return self._replace(kinds=tuple(range(len(self.states))), summed=())

    def in_stages(self, counts: Mapping[Move, int]) -> "Scheme":
        """The scheme in which these moves of the user's each take so many stages."""
        return _in_stages(Staging(self.plain, tuple(sorted(counts.items()))))

    def position(self, state: Any, where: str = "state") -> int:
        """The index of a state that a user names."""
        if self.is_named:
            return self.states.index(checks.choice(where, state, self.plain.states))
        return checks.integer(where, state, 0, 1)

    def over_stages(self, values: Any, axis: int = -1) -> Any:
        """Values for each stage along an axis, as their sum for each of the user's states."""
        if len(self.states) == len(self.plain.states):
            return values
        xp = checks.numpy_for(values)
        members = np.eye(len(self.plain.states), dtype=values.dtype)[list(self.owners)]
        return xp.moveaxis(xp.moveaxis(xp.asarray(values), axis, -1) @ members, -1, axis)

    def result_fields(self, shares: Any) -> dict[str, Any]:
        """What a `ResultByState` needs, given shares whose last axis follows the states."""
        if self.staging:
            return self.plain.result_fields(None if shares is None else self.over_stages(shares))
        kept = shares if len(self.states) > 2 or not isinstance(self.observed, int) else None
        return {"_shares": kept, "_states": self.states, "_observed": self.observed}

    def describe(self, move: int) -> str:
        """Such as "S → I"."""
        old, new = _steps(self.staging)[move].move if self.staging else self.moves[move]
        return f"{self.states[old]} → {self.states[new]}"

    def in_order(self, rates: Mapping[Move, Any]) -> list[Any]:
        """The rate of each move here, from those that the user gave.

        Without stages a `Duration` has the rate 0: the simulator keeps clocks for such moves.
        """
        if not self.staging:
            given = (rates.get(move, 0.0) for move in self.moves)
            return [0.0 if isinstance(rate, Duration) else rate for rate in given]
        counts = dict(self.staging.counts)
        if {move for move, rate in rates.items() if isinstance(rate, Duration)} != set(counts):
            raise ValueError("The rates must give a Duration for the same moves at every call.")
        chains = {move: chain(rates[move], count) for move, count in counts.items()}
        return [
            rates.get(move, 0.0)
            if stage is None
            else (chains[move].out if is_last else chains[move].onward)[stage]
            for _, move, stage, is_last in _steps(self.staging)
        ]


@functools.lru_cache(64)
def _steps(staging: Staging) -> tuple[Step, ...]:
    plain, counts = staging
    return tuple(sorted(steps(len(plain.states), plain.moves, dict(counts))))


def _in_stages(staging: Staging) -> Scheme:
    plain = staging.plain
    owners = stage_owners(len(plain.states), dict(staging.counts))
    is_one = isinstance(plain.observed, int) and owners.count(plain.observed) == 1
    return plain._replace(
        states=tuple(plain.states[state] for state in owners),
        kinds=tuple(plain.kinds[state] for state in owners),
        moves=tuple(step.between for step in _steps(staging)),
        observed=plain.observed if is_one else tuple(plain.weights[list(owners)].tolist()),
        staging=staging,
    )
