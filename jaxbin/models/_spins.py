"""The Ising model's two usual dynamics. State 1 is spin up."""

import math

from jaxtyping import Array

from jaxbin.core.checks import numpy_for
from jaxbin.models._base import Model, RatePair, parameter, sigmoid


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
