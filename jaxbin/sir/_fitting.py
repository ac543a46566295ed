"""What a fit needs of the annealed epidemic: the methods of `fitting.theory.Theory`."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import diffrax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxbin.core.flows import NamedMove
from jaxbin.networks.degrees import Degrees, Network
from jaxbin.sir._model import SIR, State, annealed_degrees
from jaxbin.sir._simulate import simulate
from jaxbin.sir._solve import solve

_EPIDEMICS = 400
_ENOUGH_PEOPLE, _ENOUGH_CASES = 20_000, 100
# An outbreak is major if it reaches a tenth as far as the one of this rank.
_RANK = 10


@dataclasses.dataclass(frozen=True)
class AnnealedTheory:
    """The curve is that of `solve`, and its scatter that of `simulate`."""

    model: SIR
    quantities: tuple[str, ...] = ("infected", "recovered", "susceptible")

    @property
    def states_and_moves(self) -> tuple[Sequence[int | str], Sequence[tuple[int, int]]]:
        return ("S", "I", "R"), ((0, 1), (1, 2))

    def checked_network(self, network: Network, initial: object, stationary: bool) -> Degrees:
        if stationary:
            raise ValueError("SIR has no stationary values to fit. data must be a time series.")
        return annealed_degrees(network)

    def variable_count(self, network: Degrees) -> int:
        return network.degrees.size + 1

    def warn_about(self, model: SIR, network: Degrees) -> None:
        """Its equations hold for all values."""

    def predict(
        self,
        model: SIR,
        network: Degrees,
        initial: ArrayLike | State,
        ts: np.ndarray,
        quantity: str,
        adjoint: diffrax.AbstractAdjoint,
    ) -> tuple[Array, Array]:
        result = solve(model, network, ts, initial=initial, adjoint=adjoint, throw=False)
        return getattr(result, quantity), result.status

    def counted(
        self,
        model: SIR,
        network: Degrees,
        initial: ArrayLike | State,
        ts: np.ndarray,
        of: NamedMove | int | str,
        by_group: bool,
        options: Mapping[str, Any],
    ) -> tuple[Array, Array]:
        if by_group or "solver" in options:
            raise ValueError(
                f"sir.SIR has no {'groups' if by_group else 'choice of solver'}. Use "
                "jaxbin.models.SIR, which has."
            )
        result = solve(model, network, np.append(0, ts), initial=initial, **options)
        if not isinstance(of, tuple):
            shares = (result.susceptible, result.infected, result.recovered)
            return shares[("S", "I", "R").index(str(of))][1:], result.status
        # Unlike 1 − S, this sum keeps its digits while the outbreak is small.
        total = result.recovered + result.infected if of == ("S", "I") else result.recovered
        return jnp.diff(total), result.status

    def scatter(
        self,
        model: SIR,
        network: Degrees,
        initial: ArrayLike | State,
        ts: np.ndarray,
        quantity: str,
        size: int,
        progress: bool | None,
    ) -> Float[np.ndarray, "times modes"]:
        """From exact epidemics, since a few first cases shift the whole curve in time."""
        share = float(np.sum(initial.infected if isinstance(initial, State) else initial))
        # With enough cases the covariance falls as 1/N, so a smaller population serves.
        people = min(size, max(_ENOUGH_PEOPLE, math.ceil(_ENOUGH_CASES / max(share, 1 / size))))
        cases = max(1, round(share * people))
        epidemics = simulate(
            model, network, ts, size=people, cases=cases, runs=_EPIDEMICS, seed=0, progress=progress
        )
        # A curve worth fitting is not one of the outbreaks that died out at once.
        reach = 1 - epidemics.susceptible[:, -1]
        major = getattr(epidemics, quantity)[reach >= np.sort(reach)[-_RANK] / 10]
        return (major - major.mean(axis=0)).T * math.sqrt(people / size / (len(major) - 1))
