"""What a model is, and the two helpers for writing one."""

import abc
import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxbin.core import checks
from jaxbin.models._parameters import Domain, Parametrised

RatePair = tuple[ArrayLike, ArrayLike]


class Model(Parametrised):
    """Two-state dynamics. Subclass it, declare the parameters as fields, and write `rates`."""

    @abc.abstractmethod
    def rates(self, k: Array, q: Array) -> RatePair:
        """The rates of 0 → 1 and of 1 → 0, at degree `k` with `q` neighbours in state 1.

        `k` and `q` are float arrays of one shape. Write elementwise `jax.numpy` code.
        """

    def __check_init__(self) -> None:
        if hasattr(self, "pair_rates") and not isinstance(self, PairModel):
            raise TypeError(
                f"{type(self).__name__} defines pair_rates, so it must subclass jaxbin.PairModel."
            )


class PairModel(Model):
    """A model in which single neighbours cause flips, on top of the flips at `rates`.

    The theory follows which neighbour caused a flip. With `averaged=True` it uses only the mean
    rate, which is less accurate. The exact process is the same either way.
    """

    averaged: bool = eqx.field(default=False, static=True, kw_only=True)

    @abc.abstractmethod
    def pair_rates(self, k: Array, q: Array, k_other: Array, q_other: Array) -> RatePair:
        """The rates at which one neighbour in the opposite state flips a node, 0 → 1 and 1 → 0.

        `k` and `q` are the node's, as a column; `k_other` and `q_other` the neighbour's, as a row.
        No degree is 0. Rates that depend on one end only keep the theory's cost linear.
        """

    def __check_init__(self) -> None:
        checks.flag("averaged", self.averaged)


def call_rates(model: Model, method: str, *arguments: Any) -> Any:
    """Call a method of the user's, and explain the error that plain Python meets in it."""
    try:
        with np.errstate(all="ignore"):
            return getattr(model, method)(*arguments)
    except (jax.errors.JAXTypeError, ValueError) as error:
        if isinstance(error, ValueError) and "truth value" not in str(error):
            raise
        raise TypeError(
            f"{type(model).__name__}.{method} gets arrays and traced parameters. Write it with "
            "jax.numpy, and with jnp.where in place of if."
        ) from error


def require_shape(name: str, rate: Any, shape: tuple[int, ...]) -> Any:
    """A rate that the method `name` returned, if it broadcasts to the shape of its arguments."""
    sizes = zip(np.shape(rate)[::-1], shape[::-1], strict=False)
    if np.ndim(rate) > len(shape) or any(size not in (1, full) for size, full in sizes):
        raise ValueError(f"{name} must be elementwise, but it returned shape {np.shape(rate)}.")
    return rate


def parameter(
    low: float = -math.inf,
    high: float = math.inf,
    *,
    default: Any = dataclasses.MISSING,
    strict: bool = False,
) -> Any:
    """Declare a field that holds one number in [low, high], or in (low, high] if `strict`."""
    return eqx.field(default=default, metadata={"domain": Domain(low, high, strict)})


def share(q: Array, k: Array) -> Array:
    """q/k, and 0 for an isolated node."""
    return q / (k + (k == 0))


def power(base: Array, exponent: ArrayLike) -> Array:
    """base^exponent for base ≥ 0, where rounding may have pushed the base just below 0."""
    xp = checks.numpy_for(base, exponent)
    return xp.power(xp.where(base < 0, 0.0, base), exponent)


def sigmoid(x: Any) -> Array:
    """1/(1 + exp(−x)). Like all rates here it stays in NumPy if it can, which compiles nothing."""
    if checks.is_traced(x):
        return jax.nn.sigmoid(x)
    small: Any = np.exp(-np.abs(x))
    return np.where(x < 0, small, 1.0) / (1 + small)
