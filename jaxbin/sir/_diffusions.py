"""One step of each of the four diffusions.

The noise is Euler and Maruyama's. The drift is taken at the middle of the step, and decay is
exponential, so the mean is right to second order and no degree is too large for the step.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbin.sir._epidemic import Epidemic
from jaxbin.sir._model import SIR
from jaxbin.sir._reduction import MomentTable, lam_noise, late_degree
from jaxbin.sir._roots import Scalar

Shares = Float[Array, " classes"]
Variables = tuple[Array, ...]


class Totals(NamedTuple):
    """The shares susceptible and infected, λ, M₁ and M₂."""

    susceptible: Scalar
    infected: Scalar
    lam: Scalar
    first: Scalar
    second: Scalar


class Diffusion(eqx.Module):
    """A diffusion of `size` people. It ends, and stands still, once λ is no longer positive."""

    model: SIR
    size: Scalar

    @abc.abstractmethod
    def start(self, cases: np.ndarray, lam: np.ndarray) -> tuple[np.ndarray, ...]:
        """The variables at time 0, given the share infected at each degree, and its λ."""

    @abc.abstractmethod
    def totals(self, y: Variables) -> Totals:
        """What the variables add up to."""

    @abc.abstractmethod
    def advance(self, y: Variables, h: Scalar, push: Scalar, key: PRNGKeyArray) -> Variables:
        """The variables a time `h` later. `push` is the expected rise of the pressure, ∫βλ dt."""

    def step(self, run: tuple[Scalar, Variables], dt: Scalar, key: PRNGKeyArray) -> tuple:
        """The time and the variables after one step: `dt`, or less while infection is fast."""
        (t, y), model = run, self.model
        _, _, lam, first, second = self.totals(y)
        birth = model.beta * second
        hazard = jnp.where(self.exhausted(first, second), 0.0, birth * lam / first)
        h = dt / jnp.maximum(1.0, jnp.maximum(birth, hazard) / model.recovery)
        push = model.beta * lam * h * jnp.exp((birth - model.recovery) * h / 2)
        moved = t + h, self.advance(y, h, push, key)
        return jax.tree.map(lambda new, old: jnp.where(lam > 0, new, old), moved, run)

    def exhausted(self, first: Scalar, second: Scalar) -> Array:
        """Whether less than one person is left to infect."""
        return (first <= 0) | (self.size * first**2 <= second)

    def move_pressure(
        self, x: Scalar, push: Scalar, first: Scalar, second: Scalar, shock: Scalar
    ) -> Scalar:
        """x = −ln θ after a step in which the infections strayed by `shock` standard deviations."""
        # The noise of θ grows as 1/√M₁, and would bring people back once there are none left.
        variance = jnp.where(self.exhausted(first, second), 0.0, push / (self.size * first))
        return jnp.maximum(x + push + variance / 2 + jnp.sqrt(variance) * shock, 0.0)


class ByDegree(Diffusion):
    """A diffusion that follows the cases of each degree."""

    epidemic: Epidemic

    def __init__(self, epidemic: Epidemic, size: Scalar) -> None:
        self.model, self.size, self.epidemic = epidemic.model, size, epidemic

    def move_cases(
        self, s: Shares, i: Shares, h: Scalar, push: Scalar, key: PRNGKeyArray
    ) -> tuple[Shares, Shares, Shares]:
        """The expected infections at each degree, their noise, and the new i_k."""
        rate = self.model.recovery
        expected, recoveries = -s * jnp.expm1(-self.epidemic.k * push), -i * jnp.expm1(-rate * h)
        means = jnp.stack([expected, recoveries])
        noise = jnp.sqrt(jnp.maximum(means, 0.0) / self.size) * jax.random.normal(key, means.shape)
        gained = expected * jnp.exp(-rate * h / 2) + noise[0]
        return expected, noise[0], i + gained - recoveries + noise[1]


class Full(ByDegree):
    """The variables are s_k and i_k."""

    def start(self, cases: np.ndarray, lam: np.ndarray) -> tuple[np.ndarray, ...]:
        return np.asarray(self.epidemic.start.susceptible), cases

    def totals(self, y: Variables) -> Totals:
        return _sum_classes(self.epidemic.k, *y)

    def advance(self, y: Variables, h: Scalar, push: Scalar, key: PRNGKeyArray) -> Variables:
        s, i = y
        expected, noise, i = self.move_cases(s, i, h, push, key)
        return s - expected - noise, i


class Partial(ByDegree):
    """The variables are the pressure x and i_k. The same infections move both."""

    def start(self, cases: np.ndarray, lam: np.ndarray) -> tuple[np.ndarray, ...]:
        return np.zeros(()), cases

    def totals(self, y: Variables) -> Totals:
        x, i = y
        return _sum_classes(self.epidemic.k, self.epidemic.susceptible(x), i)

    def advance(self, y: Variables, h: Scalar, push: Scalar, key: PRNGKeyArray) -> Variables:
        (x, i), totals = y, self.totals(y)
        expected, noise, i = self.move_cases(self.epidemic.susceptible(x), i, h, push, key)
        shock = noise.sum() / jnp.sqrt(expected.sum() / self.size + np.finfo(float).tiny)
        return self.move_pressure(x, push, totals.first, totals.second, shock), i


class Planar(Diffusion):
    """The variables are x and λ, and the share recovered, which follows them without noise.

    No array here has the length of the degrees, so one compilation serves every network.
    """

    table: MomentTable
    late: Scalar
    unlinked: Scalar

    def __init__(self, epidemic: Epidemic, size: Scalar) -> None:
        self.model, self.size = epidemic.model, size
        self.table, self.late = MomentTable(epidemic), late_degree(epidemic)
        self.unlinked = epidemic.unlinked

    @abc.abstractmethod
    def move(
        self, x: Scalar, lam: Scalar, h: Scalar, push: Scalar, logs: Array, key: PRNGKeyArray
    ) -> tuple[Scalar, Scalar]:
        """The new x and λ, given the logarithms of the moments in the middle of the step."""

    def start(self, cases: np.ndarray, lam: np.ndarray) -> tuple[np.ndarray, ...]:
        return np.zeros(()), lam, np.zeros(())

    def totals(self, y: Variables) -> Totals:
        x, lam, recovered = y
        linked, first, second, _ = jnp.exp(self.table(x))
        susceptible = self.unlinked + linked
        return Totals(susceptible, 1 - susceptible - recovered, lam, first, second)

    def advance(self, y: Variables, h: Scalar, push: Scalar, key: PRNGKeyArray) -> Variables:
        x, lam, recovered = y
        logs = self.table(x + push / 2)
        unrecovered = jnp.maximum(1 - self.unlinked - jnp.exp(logs[0]) - recovered, 0.0)
        recovered -= unrecovered * jnp.expm1(-self.model.recovery * h)
        return *self.move(x, lam, h, push, logs, key), recovered


class Reduced(Planar):
    """Both θ and λ have noise."""

    def move(
        self, x: Scalar, lam: Scalar, h: Scalar, push: Scalar, logs: Array, key: PRNGKeyArray
    ) -> tuple[Scalar, Scalar]:
        f2, f3, f4 = lam_noise(self.model, logs, self.late)
        # The noises of f3 and f4 enter nowhere else, so one normal number serves for both.
        shared, own = jax.random.normal(key, (2,))
        noise = jnp.sqrt(lam * h / self.size) * (jnp.sqrt(f2) * shared + jnp.sqrt(f3 + f4) * own)
        x = self.move_pressure(x, push, jnp.exp(logs[1]), jnp.exp(logs[2]), shared)
        return x, lam * jnp.exp(_growth(self.model, logs) * h) + noise


class SemiDeterministic(Planar):
    """Only λ has noise."""

    def move(
        self, x: Scalar, lam: Scalar, h: Scalar, push: Scalar, logs: Array, key: PRNGKeyArray
    ) -> tuple[Scalar, Scalar]:
        variance = jnp.stack(lam_noise(self.model, logs, self.late)).sum() / self.size
        return x + push, feller_step(lam, _growth(self.model, logs), variance, h, key)


def feller_step(
    lam: Scalar, growth: Scalar, variance: Scalar, h: Scalar, key: PRNGKeyArray
) -> Scalar:
    """An exact step of dλ = growth·λ dt + √(variance·λ) dW, which 0 absorbs.

    The new λ is scale·Gamma(n), with n ~ Poisson(u). The first of those n points falls at an
    exponential E; if E < u, Gamma(1 + Poisson(u − E)) is half a noncentral χ² with two degrees of
    freedom. So three numbers make a step, with no rejection, however large u is.
    """
    exponent = growth * h
    scale = variance * h / 2 * jnp.where(exponent == 0, 1.0, jnp.expm1(exponent) / exponent)
    along, across, first = jax.random.normal(key, (3,))
    left = lam * jnp.exp(exponent) + scale * jnp.log(jax.scipy.special.ndtr(first))
    radius = jnp.sqrt(scale / 2)
    return jnp.where(left > 0, (jnp.sqrt(left) + radius * along) ** 2 + (radius * across) ** 2, 0.0)


def _growth(model: SIR, logs: Array) -> Scalar:
    return model.beta * jnp.exp(logs[2]) - model.recovery


def _sum_classes(k: Shares, s: Shares, i: Shares) -> Totals:
    return Totals(s.sum(), i.sum(), k @ i, k @ s, k**2 @ s)


DIFFUSIONS: dict[str, Callable[..., Diffusion]] = {
    "full": Full,
    "partial": Partial,
    "reduced": Reduced,
    "semi-deterministic": SemiDeterministic,
}
