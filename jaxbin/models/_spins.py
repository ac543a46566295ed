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
from jaxbin.models._parameters import Parameter


class _Ising(Model):
    temperature: Parameter = parameter(0)
    coupling: Parameter = parameter(default=1.0)
    field: Parameter = parameter(default=0.0)

    def _cost(self, k: Array, q: Array) -> Array:
        """E/T for turning a spin up, with its limit −∞, 0 or ∞ at T = 0."""
        energy = 2 * (self.coupling * (k - 2 * q) - self.field)
        frozen, xp = self.temperature == 0, numpy_for(energy, self.temperature)
        limit = xp.where(energy == 0, 0.0, xp.where(energy > 0, math.inf, -math.inf))
        return xp.where(frozen, limit, energy / xp.where(frozen, 1.0, self.temperature))


class Glauber(_Ising):
    """The Ising model with Glauber's dynamics. State 1 is spin up.

    A flip that raises the energy by E happens at the rate 1/(1 + exp(E/temperature)).

    Args:
        temperature: The temperature. It may be 0.
        coupling: The energy J of a link. Above 0, neighbours prefer to align.
        field: The external field. Above 0, it favours spin up.

    Example:
        Below the critical temperature, a small majority grows:

        >>> import jaxbin as jb
        >>> ising = jb.models.Glauber(temperature=2)
        >>> print(jb.solve(ising, jb.Degrees.regular(4), [100], initial=0.6).density.round(3))
        [0.964]
    """

    def rates(self, k: Array, q: Array) -> RatePair:
        cost = self._cost(k, q)
        return sigmoid(-cost), sigmoid(cost)


class Metropolis(_Ising):
    """The Ising model with Metropolis dynamics. State 1 is spin up.

    A flip that raises the energy by E happens at the rate min(1, exp(−E/temperature)).

    Args:
        temperature: The temperature. It may be 0.
        coupling: The energy J of a link. Above 0, neighbours prefer to align.
        field: The external field. Above 0, it favours spin up.

    Example:
        It comes to the same equilibrium as `Glauber`:

        >>> import jaxbin as jb
        >>> ising = jb.models.Metropolis(temperature=2)
        >>> print(jb.solve(ising, jb.Degrees.regular(4), [100], initial=0.6).density.round(3))
        [0.964]
    """

    def rates(self, k: Array, q: Array) -> RatePair:
        cost = self._cost(k, q)
        xp = numpy_for(cost)
        return xp.exp(xp.minimum(-cost, 0.0)), xp.exp(xp.minimum(cost, 0.0))


class Potts(MultiStateModel):
    """The Potts model with heat-bath dynamics. Its states, the colours, are "0", "1" and so on.

    At rate 1 a node draws a colour anew. Each has a probability in proportion to
    exp(coupling·q/temperature), where q counts the neighbours of that colour.

    Args:
        colours: How many colours there are.
        temperature: The temperature. It may be 0.
        coupling: The energy that a link gains if its ends have the same colour.
        observed: The colour, colours or weights that `density` refers to; by default "0".

    Example:
        >>> import jaxbin as jb
        >>> potts, start = jb.models.Potts(colours=3, temperature=0.8), {"1": 0.2, "2": 0.2}
        >>> result = jb.solve(potts, jb.Degrees.regular(4), [50], initial=start)
        >>> print(result.shares["0"].round(3))
        [0.978]
    """

    colours: int = eqx.field(static=True)
    temperature: Parameter = parameter(0)
    coupling: Parameter = parameter(default=1.0)

    @property
    def states(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(map(str, range(integer("colours", self.colours, 2, MAX_STATES))))

    def rates(self, k: Array, q: Mapping[str, Array]) -> Moves:  # type: ignore[override]
        frozen, xp = self.temperature == 0, numpy_for(self, dict(q))
        gains = self.coupling * xp.stack(list(q.values()))
        gains -= gains.max(0)
        weights = xp.where(
            frozen, gains == 0, xp.exp(gains / xp.where(frozen, 1.0, self.temperature))
        )
        chances = dict(zip(self.states, weights / weights.sum(0), strict=True))
        return {(old, new): chances[new] for old, new in itertools.permutations(self.states, 2)}
