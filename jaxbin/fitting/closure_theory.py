"""The `Theory` of a model that takes a closure."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbin.analysis.fluctuations import fluctuations
from jaxbin.analysis.solve import Solution, solve
from jaxbin.analysis.start import Initial, as_origin
from jaxbin.analysis.steady import SteadyState, steady_state
from jaxbin.closures.base import Closure
from jaxbin.closures.posing import make_problem
from jaxbin.closures.state import State
from jaxbin.core.flows import NamedMove
from jaxbin.core.support import Call
from jaxbin.fitting.theory import Adjoint
from jaxbin.models._base import Model
from jaxbin.models._features import require_support
from jaxbin.models._multistate import MultiStateModel, scheme_of
from jaxbin.models._rates import as_model
from jaxbin.models._timed_moves import warn_of_unmatched
from jaxbin.networks.degrees import Degrees, Network, as_degrees
from jaxbin.networks.groups import Groups
from jaxbin.networks.links import Links, links_of
from jaxbin.simulation.simulate import Simulation, simulate

RUNS_FOR_SCATTER = 400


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
            runs = simulate(
                model, network, ts, runs=RUNS_FOR_SCATTER, seed=0, progress=progress, **options
            )
            return scatter_of_runs(runs, quantity, size)
        if quantity != "density":
            raise ValueError(f"It is known for the density, and not for {quantity}.")
        options |= {"closure": self.closure, "corrections": False}
        result = fluctuations(model, network, ts, autocovariance=True, **options)
        strengths, directions = np.linalg.eigh(np.asarray(result.autocovariance, float) / size)
        return directions * np.sqrt(np.maximum(strengths, 0))


def scatter_of_runs(runs: Simulation, quantity: str, size: int) -> np.ndarray:
    """A factor of the covariance of one trajectory on `size` nodes."""
    if not hasattr(runs, quantity):
        raise ValueError(f"It is not known for {quantity}.")
    rows = runs._by_batch if quantity == "by_group" else getattr(runs, quantity)
    scale = math.sqrt(len(runs.density) / len(rows) * runs.size / size)
    return deviations(rows.reshape(len(rows), -1)) * scale


def deviations(runs: Float[np.ndarray, "runs points"]) -> Float[np.ndarray, "points modes"]:
    """A factor of the sample covariance, with no more columns than points."""
    centred = (runs - runs.mean(axis=0)) / math.sqrt(len(runs) - 1)
    return np.transpose(np.linalg.qr(centred, mode="r"))
