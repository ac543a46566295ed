"""The Ising model's two usual dynamics. State 1 is spin up."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxbin.models._base import Model, RatePair, parameter


class _Ising(Model):
    temperature: float = parameter(0)
    coupling: float = parameter(default=1.0)
    field: float = parameter(default=0.0)

    def _cost(self, k: Array, q: Array) -> Array:
        """E/T for turning a spin up, with its limit −∞, 0 or ∞ at T = 0."""
        energy = 2 * (self.coupling * (k - 2 * q) - self.field)
        frozen = self.temperature == 0
        limit = jnp.where(energy == 0, 0.0, jnp.where(energy > 0, jnp.inf, -jnp.inf))
        return jnp.where(frozen, limit, energy / jnp.where(frozen, 1.0, self.temperature))


class Glauber(_Ising):
    """A flip that costs the energy E has rate 1/(1 + exp(E/T)). T = 0 is allowed."""

    def rates(self, k: Array, q: Array) -> RatePair:
        cost = self._cost(k, q)
        return jax.nn.sigmoid(-cost), jax.nn.sigmoid(cost)


class Metropolis(_Ising):
    """A flip that costs the energy E has rate min(1, exp(−E/T)). T = 0 is allowed."""

    def rates(self, k: Array, q: Array) -> RatePair:
        cost = self._cost(k, q)
        return jnp.exp(jnp.minimum(-cost, 0.0)), jnp.exp(jnp.minimum(cost, 0.0))
