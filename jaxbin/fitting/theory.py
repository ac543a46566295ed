"""What a fit asks of a model's theory, and the answers for the models that take a closure."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeVar, cast

import diffrax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbin.analysis.fluctuations import fluctuations
from jaxbin.analysis.solve import Solution, solve
from jaxbin.analysis.start import Initial, as_origin
from jaxbin.analysis.steady import SteadyState, steady_state
from jaxbin.closures.base import Closure
from jaxbin.closures.catalogue import as_closure
from jaxbin.closures.moments import Moments
from jaxbin.closures.posing import make_problem
from jaxbin.closures.state import State
from jaxbin.core.flows import NamedMove
from jaxbin.core.support import Call
from jaxbin.exact.closure import Exact
from jaxbin.models._base import Model
from jaxbin.models._features import require_support
from jaxbin.models._multistate import MultiStateModel, scheme_of
from jaxbin.models._parameters import Parametrised
from jaxbin.models._per_group import labelled
from jaxbin.models._rates import as_model
from jaxbin.models._timed_moves import warn_of_unmatched
from jaxbin.networks.adjacency import as_adjacency
from jaxbin.networks.degrees import Degrees, Network, as_degrees
from jaxbin.networks.groups import Groups, groups_of
from jaxbin.networks.links import Links, links_of
from jaxbin.simulation.simulate import Simulation, simulate

M = TypeVar("M", bound=Parametrised)
N = TypeVar("N", bound=Network)
S = TypeVar("S", contravariant=True)

Adjoint = diffrax.AbstractAdjoint | None
AnyClosure = str | Moments | Exact | None

_RUNS = 400


class Theory(Protocol[M, N, S]):
    """A theory of the models M, on the networks N, from the starts S.

    A model that has one of its own returns it from a method `_theory_to_fit(closure)`. Densities
    by group come flattened, with the groups last.
    """

    @property
    def model(self) -> M:
        """The user's model, checked."""

    @property
    def quantities(self) -> tuple[str, ...]:
        """What it can predict. The first is the default."""

    @property
    def states_and_moves(self) -> tuple[Sequence[int | str], Sequence[tuple[int, int]]]:
        """What can be counted. A move is a pair of places among the states."""

    def checked_network(self, network: Network, initial: S, stationary: bool) -> N:
        """The network as the other methods take it, or an error if it has no such fit."""

    def variable_count(self, network: N) -> int:
        """How many variables its equations have."""

    def warn_about(self, model: M, network: N) -> None:
        """Give the warnings that need the values of the fitted model, which `predict` traces."""

    def predict(
        self,
        model: M,
        network: N,
        initial: S,
        ts: np.ndarray | None,
        quantity: str,
        adjoint: Adjoint,
    ) -> tuple[Array, Array]:
        """The quantity at these times, or without them at rest; and a status. It may be traced."""

    def counted(
        self,
        model: M,
        network: N,
        initial: S,
        ts: np.ndarray,
        of: NamedMove | int | str,
        by_group: bool,
        options: Mapping[str, Any],
    ) -> tuple[Array, Array]:
        """The share of nodes in a state at each time, or that made a move since the time before.

        Any groups are on a last axis. With it comes a status. The `options` go to the solver.
        """

    def scatter(
        self,
        model: M,
        network: N,
        initial: S,
        ts: np.ndarray,
        quantity: str,
        size: int,
        progress: bool | None,
    ) -> Float[np.ndarray, "points modes"]:
        """A factor F of the covariance F·Fᵀ of one trajectory on `size` nodes."""


AnyTheory = Theory[Any, Any, Any]


def theory_of(model: object, network: Network, closure: AnyClosure) -> AnyTheory:
    """The theory that a user's model hands over, or else that of the closure."""
    groups = groups_of(network)
    if own := getattr(type(model), "_theory_to_fit", None):
        return own(labelled(model, groups, type(model).__name__), closure)
    checked = labelled(as_model(model, groups), groups, type(model).__name__)
    if isinstance(closure, Exact):
        return ExactTheory(checked, closure)
    return ClosureTheory(checked, as_closure(closure, network))


@dataclasses.dataclass(frozen=True)
class ClosureTheory:
    """The `Theory` of `solve`, `steady_state` and `fluctuations`."""

    model: Model
    closure: Closure
    quantities: tuple[str, ...] = ("density", "active_links", "magnetization", "by_group")

    @property
    def states_and_moves(self) -> tuple[Sequence[int | str], Sequence[tuple[int, int]]]:
        scheme = scheme_of(self.model)
        return scheme.states, scheme.moves

    def checked_network(
        self, network: Network, initial: Initial, stationary: bool
    ) -> Degrees | Groups | Links:
        call = Call.STATIONARY_FIT if stationary else Call.FIT_IN_TIME
        require_support(call, self.model, network, self.closure)
        if not isinstance(network, Groups | Links):
            return as_degrees(network)
        # Its checks and its warning need values, and in `predict` it meets tracers.
        as_origin(initial, make_problem(call, self.model, network, self.closure))
        return network

    def variable_count(self, network: Degrees | Groups | Links) -> int:
        return make_problem(Call.SOLVE, self.model, network, self.closure).variable_count

    def warn_about(self, model: Model, network: Degrees | Groups | Links) -> None:
        warn_of_unmatched([as_model(model, network)])

    def predict(
        self,
        model: Model,
        network: Degrees | Groups | Links,
        initial: Initial,
        ts: np.ndarray | None,
        quantity: str,
        adjoint: Adjoint,
    ) -> tuple[Array, Array]:
        options: dict[str, Any] = {"initial": initial, "closure": self.closure, "throw": False}
        result: Solution | SteadyState = (
            steady_state(model, network, **options)
            if ts is None
            else solve(model, network, ts, adjoint=adjoint, **options)
        )
        if quantity != "magnetization":
            return getattr(result, quantity).ravel(), result.status
        shares = jnp.stack(list(result.shares.values()))
        return jnp.ravel((len(shares) * shares.max(0) - 1) / (len(shares) - 1)), result.status

    def counted(
        self,
        model: Model,
        network: Degrees | Groups | Links,
        initial: Initial,
        ts: np.ndarray,
        of: NamedMove | int | str,
        by_group: bool,
        options: Mapping[str, Any],
    ) -> tuple[Array, Array]:
        require_support(Call.COUNTS, model, network, self.closure)
        if by_group and isinstance(model, MultiStateModel) and not isinstance(of, tuple):
            model = model.replace(observed=of)
        options = {"initial": initial, "closure": self.closure, **options}
        result = solve(model, network, ts, flows=isinstance(of, tuple), **options)
        if isinstance(of, tuple):
            flows = result.flows.by_interval
            return jnp.asarray((flows.by_group if by_group else flows)[of]), result.status
        if not by_group:
            return result.shares[of], result.status
        return 1 - result.by_group if of == 0 else result.by_group, result.status

    def scatter(
        self,
        model: Model,
        network: Degrees | Groups | Links,
        initial: Initial,
        ts: np.ndarray,
        quantity: str,
        size: int,
        progress: bool | None,
    ) -> Float[np.ndarray, "points modes"]:
        options: dict[str, Any] = {"initial": initial}
        if links_of(network) and isinstance(initial, State):
            raise ValueError("On Links it comes from simulate, which cannot start from a State.")
        if isinstance(network, Groups | Links) and not isinstance(initial, State):
            # From the exact process, since on a graph the variances are the theory's weakest part.
            runs = simulate(model, network, ts, runs=_RUNS, seed=0, progress=progress, **options)
            return _scatter_of_runs(runs, quantity, size)
        if quantity != "density":
            raise ValueError(f"It is known for the density, and not for {quantity}.")
        options |= {"closure": self.closure, "corrections": False}
        result = fluctuations(model, network, ts, autocovariance=True, **options)
        strengths, directions = np.linalg.eigh(np.asarray(result.autocovariance, float) / size)
        return directions * np.sqrt(np.maximum(strengths, 0))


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
        runs = simulate(model, network, ts, runs=_RUNS, progress=progress, **options)
        return _scatter_of_runs(runs, quantity, size)

    @property
    def _by_solve(self) -> ClosureTheory:
        """Its predictions only pass the closure on to `solve`."""
        return ClosureTheory(self.model, self.closure)  # type: ignore[arg-type]


def node_count(graph: Network) -> int:
    """Of any network but a `Degrees`."""
    return len(links._labels if (links := links_of(graph)) else as_adjacency(graph).labels)


def _scatter_of_runs(runs: Simulation, quantity: str, size: int) -> np.ndarray:
    if not hasattr(runs, quantity):
        raise ValueError(f"It is not known for {quantity}.")
    rows = runs._by_batch if quantity == "by_group" else getattr(runs, quantity)
    scale = math.sqrt(len(runs.density) / len(rows) * runs.size / size)
    return deviations(rows.reshape(len(rows), -1)) * scale


def deviations(runs: Float[np.ndarray, "runs points"]) -> Float[np.ndarray, "points modes"]:
    """A factor of the sample covariance, with no more columns than points."""
    centred = (runs - runs.mean(axis=0)) / math.sqrt(len(runs) - 1)
    return np.transpose(np.linalg.qr(centred, mode="r"))
