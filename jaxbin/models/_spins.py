"""The Ising model's two usual dynamics, in which state 1 is spin up; and the Potts model."""

import itertools
import math
from collections.abc import Mapping

import equinox as eqx
from jaxtyping import Array

from jaxbin.core.checks import integer, numpy_for
from jaxbin.core.limits import MAX_STATES
from jaxbin.models._base import Model, RatePair, parameter, sigmoid
from jaxbin.models._multistate import Moves, MultiStateModel


class _Ising(Model):
    temperature: float = parameter(0)
    coupling: float = parameter(default=1.0)
    field: float = parameter(default=0.0)

    def _cost(self, k: Array, q: Array) -> Array:
        """E/T for turning a spin up, with its limit −∞, 0 or ∞ at T = 0."""
        energy = 2 * (self.coupling * (k - 2 * q) - self.field)
        frozen, xp = self.temperature == 0, numpy_for(energy, self.temperature)
        limit = xp.where(energy == 0, 0.0, xp.where(energy > 0, math.inf, -math.inf))
        return xp.where(frozen, limit, energy / xp.where(frozen, 1.0, self.temperature))


class Glauber(_Ising):
    """A flip that costs the energy E has rate 1/(1 + exp(E/T)). T = 0 is allowed."""

    def rates(self, k: Array, q: Array) -> RatePair:
        cost = self._cost(k, q)
        return sigmoid(-cost), sigmoid(cost)


class Metropolis(_Ising):
    """A flip that costs the energy E has rate min(1, exp(−E/T)). T = 0 is allowed."""

    def rates(self, k: Array, q: Array) -> RatePair:
        cost = self._cost(k, q)
        xp = numpy_for(cost)
        return xp.exp(xp.minimum(-cost, 0.0)), xp.exp(xp.minimum(cost, 0.0))


class Potts(MultiStateModel):
    """At rate 1 a node draws a colour, with odds exp(coupling·q[colour]/T). T = 0 is allowed.

    The states are "0", "1" and so on.
    """

    colours: int = eqx.field(static=True)
    temperature: float = parameter(0)
    coupling: float = parameter(default=1.0)

    @property
    def states(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(map(str, range(integer("colours", self.colours, 2, MAX_STATES))))

    def rates(self, k: Array, q: Mapping[str, Array]) -> Moves:  # type: ignore[override]
        frozen, xp = self.temperature == 0, numpy_for(self, dict(q))
        gains = self.coupling * xp.stack(list(q.values()))
        gains -= gains.max(0)
        odds = xp.where(frozen, gains == 0, xp.exp(gains / xp.where(frozen, 1.0, self.temperature)))
        chances = dict(zip(self.states, odds / odds.sum(0), strict=True))
        return {(old, new): chances[new] for old, new in itertools.permutations(self.states, 2)}
