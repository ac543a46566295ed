"""What a model is, and the two helpers for writing one."""

from __future__ import annotations

import abc
import dataclasses
import math
import re
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxbin.core import checks
from jaxbin.models._duration import NOT_A_NUMBER, Duration
from jaxbin.models._parameters import Domain, Parametrised

RatePair = tuple[ArrayLike | Duration, ArrayLike | Duration]


class Model(Parametrised):
    """The base of a model with two states, 0 and 1.

    Subclass it, declare each parameter as an annotated field, and write `rates`. The fields become
    the constructor's arguments. The model then works in every call, and the theory is
    differentiable in its parameters. A field annotated `int` is a fixed setting instead.

    Example:
        A node adopts faster with each pair of adopting neighbours, and gives up at rate 1:

        >>> import jaxbin as jb
        >>> class Complex(jb.Model):
        ...     strength: float
        ...
        ...     def rates(self, k, q):
        ...         return self.strength * q * (q - 1), 1.0
        >>> result = jb.solve(Complex(1.0), jb.Degrees.regular(4), [10], initial=0.5)
        >>> print(result.density.round(3))
        [0.88]
    """

    @abc.abstractmethod
    def rates(self, k: Array, q: Array) -> RatePair:
        """Give the rates at which a node flips. Write elementwise `jax.numpy` code.

        Args:
            k: The node's degree, as an array of floats.
            q: The number of its neighbours in state 1, in the same shape.

        Returns:
            The rate of 0 → 1 and the rate of 1 → 0. Both must be finite and not negative.

        Example:
            >>> import jaxbin as jb
            >>> jb.models.SIS(infection=0.5).rates(k=4.0, q=3.0)
            (1.5, 1.0)
        """

    def __check_init__(self) -> None:
        if hasattr(self, "pair_rates") and not isinstance(self, PairModel):
            raise TypeError(
                f"{type(self).__name__} defines pair_rates, so it must subclass jaxbin.PairModel."
            )


class PairModel(Model):
    """The base of a two-state model whose rates depend on who the neighbour is.

    Subclass it as you would `Model`, and write `pair_rates` as well as `rates`. A node flips at the
    sum of its own rate and the pair rates of all its neighbours in the opposite state.

    Args:
        averaged: Whether the theory uses only the mean of the pair rates. By default it follows
            which neighbour caused a flip, which is more accurate. The exact process is the same
            either way.

    Example:
        Neighbours with many links are more convincing:

        >>> import jaxbin as jb
        >>> class Celebrity(jb.PairModel):
        ...     reach: float
        ...
        ...     def rates(self, k, q):
        ...         return 0.0, 1.0
        ...
        ...     def pair_rates(self, k, q, k_other, q_other):
        ...         return self.reach * k_other**0.5, 0.0
        >>> result = jb.solve(Celebrity(0.35), jb.Degrees.regular(4), [10], initial=0.05)
        >>> print(result.density.round(3))
        [0.591]
    """

    averaged: bool = eqx.field(default=False, static=True, kw_only=True)

    @abc.abstractmethod
    def pair_rates(self, k: Array, q: Array, k_other: Array, q_other: Array) -> RatePair:
        """Give the rates at which one neighbour in the opposite state flips a node.

        If they depend on one end of the link only, the theory's cost stays linear in its size.

        Args:
            k: The node's degree, as a column of floats. No degree is 0.
            q: The number of the node's neighbours in state 1, as a column.
            k_other: The neighbour's degree, as a row.
            q_other: The number of the neighbour's own neighbours in state 1, as a row.

        Returns:
            The rate of 0 → 1 and the rate of 1 → 0.

        Example:
            >>> import jaxbin as jb
            >>> jb.models.ContactProcess(2.0).pair_rates(k=3.0, q=1.0, k_other=4.0, q_other=0.0)
            (0.5, 0.0)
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
    except TypeError as error:
        # JAX and NumPy name the type that they cannot compute with, as in "GammaDuration".
        if not re.search(r"\wDuration\b|Duration\.\w+\(", str(error)):
            raise
        raise TypeError(NOT_A_NUMBER) from error


def require_shape(name: str, rate: Any, shape: tuple[int, ...]) -> Any:
    """A rate that the method `name` returned, if it broadcasts to the shape of its arguments."""
    if isinstance(rate, Duration):
        return rate
    sizes = zip(np.shape(rate)[::-1], shape[::-1], strict=False)
    if np.ndim(rate) > len(shape) or any(size not in (1, full) for size, full in sizes):
        raise ValueError(f"{name} must be elementwise, but it returned shape {np.shape(rate)}.")
    return rate


def parameter(
    low: float = -math.inf,
    high: float = math.inf,
    *,
    default: object = dataclasses.MISSING,
    strict: bool = False,
) -> Any:
    """Declare a parameter of your own model, with the range that it must stay in.

    A value outside the range is refused by name, and `fit` searches only inside it.

    Args:
        low: The lowest value.
        high: The highest value.
        default: The value to use if none is given.
        strict: Whether `low` itself is refused.

    Returns:
        A dataclass field, to assign in the body of the class.

    Example:
        >>> import jaxbin as jb
        >>> class Fad(jb.Model):
        ...     appeal: float = jb.models.parameter(0, 1, default=0.5)
        ...
        ...     def rates(self, k, q):
        ...         return self.appeal * q, 1.0
        >>> Fad(appeal=2)
        Traceback (most recent call last):
        ValueError: Fad's appeal must be in [0, 1], not 2...
    """
    return eqx.field(default=default, metadata={"domain": Domain(low, high, strict)})


def share(q: Array, k: Array) -> Array:
    """Divide a count of neighbours by the degree, safely. Use it for q/k in your own rates.

    Args:
        q: A number of neighbours.
        k: The degree.

    Returns:
        q/k, and 0 for an isolated node.

    Example:
        >>> import jaxbin as jb
        >>> jb.models.share(1, 4), jb.models.share(0, 0)
        (0.25, 0.0)
    """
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
