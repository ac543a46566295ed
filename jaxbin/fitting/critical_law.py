"""The scaling law with free constants, and a search for where to start fitting them.

With ℓ = N/N₀ and δ the distance from the critical value, the law is that of the universal equation
at x = slope·δ·ℓ^window, and the change in density is u = width·ℓ^(upsilon − 1)·y.

The corrections are all those of relative order ε = N^−½. With X = slope·δ/√N₀, which is εx:

    x → x·(1 + bend·X) + lag·ε          u → u·exp(tilt·X + saturation·ε·y^(order − 1))

At an absorbing point, where no symmetry forbids it, y also gains offset·ε: a few nodes.
"""

import itertools
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbin.analysis.scaling import exponents
from jaxbin.analysis.scaling.law import observables
from jaxbin.analysis.scaling.normal_form import Universal
from jaxbin.analysis.scaling.stationary import Law, stationary_law
from jaxbin.fitting.search import Vector

# The power of u in each quantity.
POWERS = {
    "density": 1,
    "magnetization": 1,
    "susceptibility": 2,
    "magnetic_susceptibility": 2,
    "binder": 0,
}

Scalar = float | Array | np.ndarray
Column = Float[np.ndarray, " runs"]
Quantities = Float[np.ndarray, "runs quantities"]


class Constants(NamedTuple):
    """The unknowns, each of order 1: a shift of x from the start, and logarithms of amplitudes."""

    shift: Scalar = 0.0
    log_slope: Scalar = 0.0
    log_width: Scalar = 0.0
    window: Scalar = 0.0
    upsilon: Scalar = 0.0
    bend: Scalar = 0.0
    lag: Scalar = 0.0
    tilt: Scalar = 0.0
    saturation: Scalar = 0.0
    offset: Scalar = 0.0


class Ansatz(eqx.Module):
    """The law at a set of runs. `control` is x at the start, for the middle size N₀."""

    form: Universal = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    control: Column
    sizes: Column
    fields: ClassVar = Constants._fields
    corrections: ClassVar = ("bend", "lag", "tilt", "saturation", "offset")
    # They are of order 1. A wide prior only stops those that the data cannot see from drifting.
    correction_spread: ClassVar = 10.0

    def x(self, constants: Vector) -> Array:
        """The scaling variable of each run, before corrections."""
        c = Constants(*constants)
        return self._distance(c) * (self.sizes / middle(self.sizes)) ** c.window

    def _distance(self, constants: Constants) -> Array:
        return jnp.exp(constants.log_slope) * (self.control - constants.shift)

    def predict(self, constants: Vector) -> Float[Array, "runs quantities"]:
        """The quantities of each run, with the density counted from the absorbing state."""
        c, size = Constants(*constants), middle(self.sizes)
        small, distance = self.sizes**-0.5, self._distance(c) / jnp.sqrt(size)
        x = self.x(constants) * (1 + c.bend * distance) + c.lag * small
        width = jnp.exp(c.log_width + c.tilt * distance) * (self.sizes / size) ** (c.upsilon - 1)
        centre = 0.5 if self.form.kind == "pitchfork" else 0.0

        def run(x: Array, width: Array, small: Scalar, size: Scalar) -> Array:
            y, _, mass = _linearised_law(self.form, x)
            y = y * jnp.exp(c.saturation * small * y ** (self.form.order - 1)) + c.offset * small
            values = observables(centre, width * y, mass, size)
            return jnp.stack([values[name] for name in self.names])

        return jax.vmap(run)(x, width, small, self.sizes)


def middle(sizes: Column) -> Array:
    """The geometric mean N₀."""
    return jnp.exp(jnp.log(sizes).mean())


def _linearised_law(form: Universal, x: Array) -> Law:
    """The law with its first derivative, which then serves all the constants."""
    fixed = jax.lax.stop_gradient(x)
    law, slope = jax.jvp(lambda x: stationary_law(form, x), (fixed,), (jnp.ones_like(x),))
    return jax.tree.map(lambda value, rate: value + rate * (x - fixed), law, slope)


class FirstGuess(NamedTuple):
    """A rough critical value and slope, and the constants that go with them."""

    value: float
    slope: float
    constants: Constants


def first_guess(
    form: Universal, names: tuple[str, ...], values: Column, sizes: Column, observed: Quantities
) -> FirstGuess:
    """The best of a grid of critical values and slopes, by relative misfit."""
    powers = exponents(form.kind, form.order)
    constants = Constants(window=powers["window"], upsilon=powers["upsilon"])
    size = float(middle(sizes))
    knots = np.sinh(np.linspace(-10, 10, 201))
    tabulated = _curves(Ansatz(form, names, knots, np.full_like(knots, size)), np.array(constants))
    degree = np.array([POWERS[name] for name in names])
    ratio = np.log(sizes / size)[:, None]
    growth = ratio * (degree * (powers["upsilon"] - 1) + (degree == 2))
    target, curves = _levels(observed, degree) - growth, _levels(np.asarray(tabulated), degree)

    def trial(value: float, slope: float) -> tuple[float, FirstGuess]:
        x = slope * (values - value) * (sizes / size) ** powers["window"]
        gap = target - np.stack([np.interp(x, knots, curve) for curve in curves.T], axis=1)
        log_width = gap.mean(0) @ degree / max(degree @ degree, 1)
        start = FirstGuess(value, slope, constants._replace(log_width=log_width))
        return float(np.sum((gap - log_width * degree) ** 2)), start

    span = np.ptp(values)
    candidates = np.union1d(
        np.quantile(values, np.linspace(0, 1, 41)), values.min() + span * np.linspace(-2, 3, 41)
    )
    slopes = np.outer([-1, 1], np.geomspace(0.1, 1e4, 26)).ravel() / span
    return min(itertools.starmap(trial, itertools.product(candidates, slopes)))[1]


_curves = eqx.filter_jit(Ansatz.predict)


def _levels(table: Quantities, degree: np.ndarray) -> Quantities:
    """Logarithms, in which a width is a shift. The Binder cumulant has no width, and may be 0."""
    return np.where(degree > 0, np.log(np.where(degree > 0, table, 1.0)), 3 * table)
