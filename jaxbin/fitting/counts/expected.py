"""What predicts: the law of each count, from one solve of a theory."""

import dataclasses
from collections.abc import Hashable, Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxbin.core import checks
from jaxbin.core.compilation import on_host
from jaxbin.core.flows import NamedMove, State, move_position
from jaxbin.core.notices import first_few
from jaxbin.fitting.by_group import positions
from jaxbin.fitting.counts.clock import Times
from jaxbin.fitting.counts.counts import Counts
from jaxbin.fitting.counts.delay import Grid, reports
from jaxbin.fitting.counts.noise import Law
from jaxbin.fitting.guess import Guess
from jaxbin.fitting.theory import Adjoint, AnyTheory
from jaxbin.models._per_group import PerGroup, in_order_of
from jaxbin.networks.degrees import Network
from jaxbin.networks.groups import Groups, groups_of


@dataclasses.dataclass(frozen=True)
class Expected:
    """The `Observable` for counts `of` a move between each two `edges`, or of a state at the later.

    For counts by group, `series` has the group of each. It gives a `Law`, flattened.
    """

    theory: AnyTheory
    network: Network
    of: NamedMove | State
    edges: Times
    series: Int[np.ndarray, " series"] | None
    has_dispersion: bool

    @staticmethod
    def like(data: Counts, theory: AnyTheory, network: Network) -> "Expected":
        """The one for these data, unless the model or the network does not have what they count."""
        states, moves = theory.states_and_moves
        if data._of_moves:
            move_position(data.of, states, moves)
        elif data.of not in states:
            raise ValueError(
                f"Unknown state of={data.of!r}.{checks.suggestion(data.of, states, 0.5)} The "
                f"model's states are {first_few(states)}."
            )
        series = _series(data, groups_of(network)) if data.counts.ndim == 2 else None
        edges = np.append(0, data.ts)
        return Expected(theory, network, data.of, edges, series, data.dispersion is not None)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the `Law`."""
        groups = () if self.series is None else self.series.shape
        return (1 + self.has_dispersion, self.edges.size - 1, *groups)

    @property
    def labels(self) -> list[Hashable] | None:
        """The group of each series."""
        groups = groups_of(self.network)
        if groups is None or self.series is None:
            return None
        return [groups._labels[i] for i in self.series]

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def variable_count(self) -> int:
        return self.theory.variable_count(self.network)

    def __call__(self, guess: Guess, adjoint: Adjoint) -> tuple[Array, Array]:
        law, status = self.law(guess, {"adjoint": adjoint, "throw": False})
        return law.ravel(), status

    def law(self, guess: Guess, options: Mapping[str, object]) -> tuple[Law, Array]:
        """The law of the counts, and a status. The `options` go to the solver."""
        shares, status = self._shares(guess, options)
        xp, given = checks.numpy_for(shares, guess.of_data), guess.of_data
        shares = xp.maximum(shares, 0)
        # A solver cannot tell less than this from 0, and a logarithm must not. So a sampler that
        # strays far gets a very low likelihood, and only what can never happen gets none.
        shares += checks.by_precision(1e-30, 1e-15) * shares.max()
        seen = self.populations(given["population"]) * self.for_each_series("reported", given)
        rows = [shares * seen]
        rows += [self.for_each_series("dispersion", given)] if self.has_dispersion else []
        return xp.stack(xp.broadcast_arrays(*rows)).reshape(self.shape), status

    def populations(self, population: PyTree) -> Float[Array, "*series"]:
        """The people behind each series."""
        groups = groups_of(self.network)
        if groups and self.series is not None and not isinstance(population, PerGroup):
            return population * (groups.sizes / groups.sizes.sum())[self.series]
        return self.for_each_series("population", {"population": population})

    def for_each_series(self, name: str, given: Mapping[str, PyTree]) -> Float[Array, "*series"]:
        """The parameter of this name, which may be a `PerGroup`."""
        if not isinstance(value := given[name], PerGroup):
            return value
        return in_order_of(groups_of(self.network), value, name)[self.series]

    def _shares(
        self, guess: Guess, options: Mapping[str, object]
    ) -> tuple[Float[Array, "times series"], Array]:
        def counted(ts: Times) -> tuple[Array, Array]:
            by_group = self.series is not None
            arguments = (guess.model, self.network, guess.initial, ts, self.of, by_group, options)
            values, status = self.theory.counted(*arguments)
            values = on_host(values)
            return values[:, self.series] if by_group else values[:, None], status

        if (delay := guess.of_data.get("delay")) is None:
            values, status = counted(self.edges)
            return values[1:], status
        moves, status = counted((grid := Grid.under(self.edges)).ends)
        return reports(jnp.asarray(moves), grid, delay, self.edges), status


def _series(data: Counts, groups: Groups | None) -> Int[np.ndarray, " series"]:
    if groups is None:
        raise ValueError(
            "The counts have a series for each group, but the network has no groups. Pass "
            "jaxbin.Groups(graph, by=...) as the network, or add up the series."
        )
    labels: tuple[Hashable, ...] | None = data._labels
    if labels is None and data.counts.shape[1] != len(groups._labels):
        raise ValueError(
            f"counts has {data.counts.shape[1]:,} columns, but the network has "
            f"{len(groups._labels):,} groups: {first_few(groups._labels)}."
        )
    return positions(labels or groups._labels, groups)
