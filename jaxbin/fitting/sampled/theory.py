"""The `Theory` of the exact process."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbin.analysis.start import Initial
from jaxbin.core.flows import NamedMove
from jaxbin.core.support import Call
from jaxbin.exact.closure import Exact
from jaxbin.fitting.closure_theory import RUNS_FOR_SCATTER, ClosureTheory, scatter_of_runs
from jaxbin.fitting.theory import Adjoint
from jaxbin.models._base import Model
from jaxbin.models._features import require_support
from jaxbin.networks.adjacency import as_adjacency
from jaxbin.networks.degrees import Degrees, Network
from jaxbin.networks.groups import Groups, groups_of
from jaxbin.networks.links import Links, links_of
from jaxbin.simulation.simulate import simulate


@dataclasses.dataclass(frozen=True)
class ExactTheory:
    """The `Theory` of the exact process. It takes the graph itself, and no stationary data."""

    model: Model
    closure: Exact
    quantities: tuple[str, ...] = ClosureTheory.quantities

    @property
    def states_and_moves(self) -> tuple[Sequence[int | str], Sequence[tuple[int, int]]]:
        return self._by_solve.states_and_moves

    def checked_network(self, network: Network, initial: Initial, stationary: bool) -> Network:
        call = Call.STATIONARY_FIT if stationary else Call.FIT_IN_TIME
        require_support(call, self.model, network, self.closure)
        is_ready = isinstance(network, Degrees | Groups | Links)
        return network if is_ready else cast(Network, as_adjacency(network))

    def variable_count(self, network: Network) -> int:
        return 0

    def warn_about(self, model: Model, network: Network) -> None:
        """It approximates nothing."""

    def predict(
        self,
        model: Model,
        network: Network,
        initial: Initial,
        ts: np.ndarray | None,
        quantity: str,
        adjoint: Adjoint,
    ) -> tuple[Array, Array]:
        return self._by_solve.predict(model, network, initial, ts, quantity, adjoint)  # type: ignore[arg-type]

    def counted(
        self,
        model: Model,
        network: Network,
        initial: Initial,
        ts: np.ndarray,
        of: NamedMove | int | str,
        by_group: bool,
        options: Mapping[str, Any],
    ) -> tuple[Array, Array]:
        """What no run did is not impossible, so it counts as half a node in all the runs."""
        shares, status = self._by_solve.counted(model, network, initial, ts, of, by_group, options)  # type: ignore[arg-type]
        groups = groups_of(network)
        nodes = groups.sizes if groups and by_group else self.closure.size or node_count(network)
        return jnp.maximum(shares, 0.5 / self.closure.runs / nodes), status

    def scatter(
        self,
        model: Model,
        network: Network,
        initial: Initial,
        ts: np.ndarray,
        quantity: str,
        size: int,
        progress: bool | None,
    ) -> Float[np.ndarray, "points modes"]:
        options: dict[str, Any] = {"initial": initial, "size": self.closure.size, "seed": 0}
        runs = simulate(model, network, ts, runs=RUNS_FOR_SCATTER, progress=progress, **options)
        return scatter_of_runs(runs, quantity, size)

    @property
    def _by_solve(self) -> ClosureTheory:
        """Its predictions only pass the closure on to `solve`."""
        return ClosureTheory(self.model, self.closure)  # type: ignore[arg-type]


def node_count(graph: Network) -> int:
    """Of any network but a `Degrees`."""
    return len(links._labels if (links := links_of(graph)) else as_adjacency(graph).labels)
