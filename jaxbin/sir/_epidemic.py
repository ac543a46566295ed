"""An epidemic about to start, and its deterministic course as a function of x = −ln θ."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxbin.core import checks
from jaxbin.networks.degrees import Degrees
from jaxbin.sir._model import SIR, State, probabilities
from jaxbin.sir._roots import Scalar, positive_root


class Epidemic(eqx.Module):
    """A model and a start. Once the pressure has reached x, s_k has fallen by the factor e^(−kx).

    The degrees `k` are a leaf, so networks with as many degrees share one compilation.
    """

    model: SIR
    k: Float[Array, " classes"]
    start: State

    @property
    def lam(self) -> Scalar:
        """λ at the start."""
        return self.k @ self.start.infected

    @property
    def unlinked(self) -> Scalar:
        """The share that is susceptible and has degree 0, and so can never be infected."""
        return self.start.susceptible @ (self.k == 0)

    def susceptible(self, x: ArrayLike) -> Float[Array, " classes"]:
        """s_k at pressure x."""
        return self.start.susceptible * jnp.exp(-self.k * x)

    def moment(self, n: int, x: ArrayLike) -> Scalar:
        """M_n = Σ kⁿ s_k."""
        return self.k**n @ self.susceptible(x)

    def depletion(self, n: int, x: ArrayLike) -> Scalar:
        """How far M_n has fallen, without the cancellation of M_n(0) − M_n(x)."""
        return -(self.k**n) @ (self.start.susceptible * jnp.expm1(-self.k * x))

    def growth(self, x: ArrayLike) -> Scalar:
        """The growth rate of λ."""
        return self.model.beta * self.moment(2, x) - self.model.recovery

    def hazard(self, x: ArrayLike) -> Scalar:
        """βλ = dx/dt on the deterministic path: its first integral."""
        return self.model.beta * (self.lam + self.depletion(1, x)) - self.model.recovery * x

    def ever_infected(self, x: ArrayLike) -> Scalar:
        """The share that is no longer susceptible."""
        start = self.start
        recovered = 1 - start.susceptible.sum() - start.infected.sum()
        # What rounding leaves in that difference would swamp the size of a small outbreak.
        rounding = 16 * jnp.finfo(recovered.dtype).eps
        recovered = jnp.where(recovered > rounding, recovered, 0.0)
        return jnp.minimum(recovered + start.infected.sum() + self.depletion(0, x), 1.0)

    def end(self) -> Scalar:
        """The pressure at which λ returns to 0. With no cases, the limit of a vanishing seed."""
        everybody = self.model.beta / self.model.recovery * (self.lam + self.moment(1, 0.0))
        return positive_root(lambda x: self.hazard(x), everybody)  # JAX would hash a bound method


def epidemic_from(model: SIR, degrees: Degrees, initial: Any = 0.0) -> Epidemic:
    """The epidemic that starts from a `State`, or with each person infected with that chance.

    Concrete values are checked here. For traced ones see `valid_start`.
    """
    k = jnp.asarray(degrees.degrees, checks.float_dtype())
    if isinstance(initial, State):
        return Epidemic(model, k, _checked_state(initial, k.size))
    share = checks.floats("initial", initial)
    if share.ndim or not checks.is_traced(share):
        share = checks.number("initial", share, 0, 1)
    weights = probabilities(degrees)
    return Epidemic(model, k, State((1 - share) * weights, share * weights, jnp.ones_like(k[0])))


def valid_start(start: State) -> Bool[Array, ""]:
    """Whether these are shares of one population."""
    shares = jnp.stack([start.susceptible, start.infected])
    slack = math.sqrt(jnp.finfo(shares.dtype).eps)
    return (shares >= 0).all() & (shares.sum() <= 1 + slack) & checks.in_range(start.theta, 0, 1)


def require_valid_start(start: State) -> State:
    """`start`, unless it is not a state of a population."""
    message = (
        "initial must be a probability in [0, 1], or a State whose shares are not negative and "
        "add up to at most 1, with theta in [0, 1]."
    )
    return checks.require(start, valid_start(start), message)


def _checked_state(state: State, classes: int) -> State:
    given = (state.susceptible, state.infected, state.theta)
    parts = [jnp.asarray(checks.floats("initial", part)) for part in given]
    if [part.shape for part in parts] != [(classes,), (classes,), ()]:
        raise ValueError(
            f"initial must hold one susceptible and one infected share for each of the network's "
            f"{classes} degrees, and one theta, not shapes {[part.shape for part in parts]}."
        )
    state = State(*parts)
    return state if checks.is_traced(state) else require_valid_start(state)
