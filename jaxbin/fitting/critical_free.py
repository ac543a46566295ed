"""A scaling law that assumes no universality class, and where to start fitting it.

With ℓ = N/N₁ for the largest size N₁, and x = (δ − shift)·ℓ^window, each quantity is a power of ℓ
times a function of x. That is a polynomial for the Binder cumulant, and its exponential for the
rest. The powers all follow from `upsilon`, since the order parameter goes as ℓ^(upsilon − 1).

The corrections are of relative order ε = 1/L: each polynomial gains a multiple of ε.
"""

import itertools
import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import optimize

from jaxbin.fitting.critical_law import POWERS, Column, Quantities
from jaxbin.fitting.search import Vector

_DEGREES = (2, 3, 4, 5)
_SHARED = ("shift", "window", "upsilon")


class FreeLaw(eqx.Module):
    """The law at a set of runs. `control` is δ, the parameter scaled to run from −1 to 1."""

    names: tuple[str, ...] = eqx.field(static=True)
    degree: int = eqx.field(static=True)
    control: Column
    sizes: Column
    small: Column
    # With free exponents, corrections of any size could imitate another critical value.
    correction_spread: ClassVar = 0.5

    @property
    def fields(self) -> tuple[str, ...]:
        """The names of the constants."""
        terms = itertools.product(self.names, [*range(self.degree + 1), "ε"])
        return (*_SHARED, *(f"{name} {term}" for name, term in terms))

    @property
    def corrections(self) -> tuple[str, ...]:
        """Those that belong to the corrections."""
        return tuple(f"{name} ε" for name in self.names)

    def polynomials(self, constants: Vector) -> Float[np.ndarray, "quantities terms"]:
        """The coefficients of each quantity from the constant on, and last that of ε."""
        return constants[len(_SHARED) :].reshape(len(self.names), -1)

    def for_one_node(self, constants: Vector, unit: float) -> dict[str, np.ndarray]:
        """Each polynomial without corrections, for N = 1. A δ of 1 is `unit` in the parameter."""
        size, terms = self.sizes.max(), self.polynomials(constants)[:, :-1].copy()
        terms[:, 0] -= np.log(size) * growths(self.names, constants[2])
        terms /= (unit * size ** constants[1]) ** np.arange(self.degree + 1)
        return dict(zip(self.names, terms, strict=True))

    def x(self, constants: Vector) -> Column:
        """The scaling variable of each run, before corrections."""
        return (self.control - constants[0]) * (self.sizes / self.sizes.max()) ** constants[1]

    def predict(self, constants: Vector) -> Float[Array, "runs quantities"]:
        """The quantities of each run, with the density counted from the absorbing state."""
        x = self.x(constants)
        terms = jnp.stack([*(x**n for n in range(self.degree + 1)), self.small], 1)
        levels = terms @ self.polynomials(constants).T
        growth = jnp.log(self.sizes / self.sizes.max())[:, None] * growths(self.names, constants[2])
        return jnp.where(_degrees(self.names) > 0, jnp.exp(levels + growth), levels)


def _degrees(names: tuple[str, ...]) -> np.ndarray:
    return np.array([POWERS[name] for name in names])


def growths(names: tuple[str, ...], upsilon: float) -> np.ndarray:
    """The power of N in each quantity."""
    return _degrees(names) * (upsilon - 1) + (_degrees(names) == 2)


def first_guess(
    names: tuple[str, ...],
    control: Column,
    sizes: Column,
    dimension: float | None,
    observed: Quantities,
    errors: Quantities | None,
) -> tuple[FreeLaw, Vector]:
    """The law of the degree that Akaike's criterion prefers, and constants near its best fit.

    Given `shift` and `window`, the logarithm of the law is linear in all the others.
    """
    powers, logs = _degrees(names), np.log(sizes / sizes.max())[:, None]
    levels = np.where(powers > 0, np.log(np.where(powers > 0, observed, 1.0)), observed)
    scale = np.where(powers > 0, observed, 1.0)
    weights = np.where(powers > 0, 1.0, 3.0) + 0 * scale if errors is None else scale / errors
    target = (weights * (levels - logs * growths(names, 0.0))).T.ravel()

    def solve(law: FreeLaw, shape: Vector) -> tuple[float, Vector]:
        terms = np.vander(law.x(shape), law.degree + 1, increasing=True)
        design = np.column_stack([(logs * powers).T.ravel(), np.kron(np.eye(len(names)), terms)])
        design *= weights.T.reshape(-1, 1)
        linear = np.linalg.lstsq(design, target)[0]
        polynomials = np.pad(linear[1:].reshape(len(names), -1), [(0, 0), (0, 1)])
        constants = np.hstack([shape, linear[0], polynomials.ravel()])
        return float(np.sum((design @ linear - target) ** 2)), constants

    def best(degree: int) -> tuple[float, FreeLaw, Vector]:
        law = FreeLaw(names, degree, control, sizes, sizes ** (-1 / (dimension or 2)))
        grid = itertools.product(np.linspace(-1.5, 1.5, 31), np.linspace(0.1, 1.1, 11))
        rough = min(map(np.array, grid), key=lambda shape: solve(law, shape)[0])
        bounds = [(-3, 3), (0.02, 2)]
        shape = optimize.minimize(
            lambda s: solve(law, s)[0], rough, method="Powell", bounds=bounds
        ).x
        misfit, constants = min(solve(law, shape), solve(law, rough), key=lambda pair: pair[0])
        return misfit, law, constants

    fits = [best(degree) for degree in _DEGREES if degree == 2 or 2 * degree + 4 <= len(sizes)]
    # Where even the best law misses by more than the errors, its misfit stands in for them.
    floor = math.ulp(1.0) if errors is None else 1.0
    variance = max(fits[-1][0] / max(target.size - fits[-1][2].size, 1), floor)
    return min(fits, key=lambda fit: fit[0] / variance + 2 * fit[2].size)[1:]
