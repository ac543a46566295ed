"""Epidemics, adoption and cascades."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike

from jaxbin.core import checks
from jaxbin.models._base import Model, PairModel, RatePair, parameter, share
from jaxbin.models._parameters import Parameter, check_range
from jaxbin.models._per_group import PerGroup
from jaxbin.models._schedule import Schedule


class SIS(Model):
    """An epidemic without immunity. State 0 is susceptible, and state 1 is infected.

    Args:
        infection: The rate of infection for each infected neighbour.
        recovery: The rate at which an infected node becomes susceptible again.
        spontaneous: A further rate of infection that needs no neighbour.

    Example:
        >>> import jaxbin as jb
        >>> result = jb.solve(jb.models.SIS(0.7), jb.Degrees.regular(4), [10], initial=0.05)
        >>> print(result.density.round(3))
        [0.591]
    """

    infection: Parameter = parameter(0)
    recovery: Parameter = parameter(0, default=1.0)
    spontaneous: Parameter = parameter(0, default=0.0)

    def rates(self, k: Array, q: Array) -> RatePair:
        return self.spontaneous + self.infection * q, self.recovery


class SI(Model):
    """An epidemic without recovery. State 0 is susceptible, and state 1 is infected.

    Args:
        infection: The rate of infection for each infected neighbour.

    Example:
        >>> import jaxbin as jb
        >>> result = jb.solve(jb.models.SI(0.7), jb.Degrees.regular(4), [1, 10], initial=0.05)
        >>> print(result.density.round(3))
        [0.285 1.   ]
    """

    infection: Parameter = parameter(0)

    def rates(self, k: Array, q: Array) -> RatePair:
        return self.infection * q, 0.0


class ContactProcess(PairModel):
    """SIS in which an infected node divides its attention among its neighbours.

    Args:
        infection: The total rate at which a node in state 1 tries to infect. With degree k, each of
            its links gets the rate `infection / k`.
        recovery: The rate at which an infected node becomes susceptible again.
        spontaneous: A further rate of infection that needs no neighbour.
        averaged: Whether the theory uses only the mean pair rate; see `PairModel`.

    Example:
        On a regular network it is SIS, here with the rate 2.8/4 for each link:

        >>> import jaxbin as jb
        >>> contact = jb.models.ContactProcess(infection=2.8)
        >>> print(jb.solve(contact, jb.Degrees.regular(4), [10], initial=0.05).density.round(3))
        [0.591]
    """

    infection: Parameter = parameter(0)
    recovery: Parameter = parameter(0, default=1.0)
    spontaneous: Parameter = parameter(0, default=0.0)

    def rates(self, k: Array, q: Array) -> RatePair:
        return self.spontaneous, self.recovery

    def pair_rates(self, k: Array, q: Array, k_other: Array, q_other: Array) -> RatePair:
        return self.infection / k_other, 0.0


class Bass(Model):
    """Bass's model of how an innovation spreads. A node that adopts it, state 1, keeps it.

    Args:
        innovation: The rate at which a node adopts by itself.
        imitation: The further rate for each neighbour that has adopted.

    Example:
        >>> import jaxbin as jb
        >>> bass = jb.models.Bass(innovation=0.01, imitation=0.3)
        >>> print(jb.solve(bass, jb.Degrees.regular(4), [1, 10], initial=0).density.round(3))
        [0.017 0.984]
    """

    innovation: Parameter = parameter(0)
    imitation: Parameter = parameter(0)

    def rates(self, k: Array, q: Array) -> RatePair:
        return self.innovation + self.imitation * q, 0.0


class Threshold(Model):
    """A node adopts, at rate 1 and for good, once enough of its neighbours have.

    Give exactly one of the two arguments. `cascade` solves this model with the least work.

    Args:
        count: How many neighbours must have adopted: a number, or a function of the degree.
        fraction: What share of the neighbours must have adopted. An isolated node then never does.

    Example:
        >>> import jaxbin as jb
        >>> watts, net = jb.models.Threshold(fraction=0.4), jb.Degrees.regular(5)
        >>> print(f"{jb.cascade(watts, net, [1], initial=0.05).final_density:.3f}")
        0.123
    """

    count: ArrayLike | PerGroup | Schedule | Callable[[int], float] | None = None
    fraction: ArrayLike | PerGroup | Schedule | None = None

    def __check_init__(self) -> None:
        if (self.count is None) == (self.fraction is None):
            raise TypeError("Threshold takes exactly one of count= and fraction=.")
        if self.fraction is not None and not checks.is_traced(self.fraction):
            check_range("Threshold's fraction", self.fraction, 0, 1)
        if not (self.count is None or callable(self.count) or checks.is_traced(self.count)):
            check_range("Threshold's count", self.count, 0, np.inf)

    def rates(self, k: Array, q: Array) -> RatePair:
        if self.fraction is not None:
            # The slack makes 3 of 30 reach 0.1, however the two numbers were rounded.
            slack = 4 * np.finfo(checks.float_dtype()).eps
            fraction: Any = self.fraction
            margin = checks.numpy_for(self, k, q).where(k > 0, share(q, k) - fraction + slack, -1.0)
        else:
            count: Any = _by_degree(self.count, k) if callable(self.count) else self.count
            margin = q - count
        return checks.numpy_for(margin).heaviside(margin, 1.0), 0.0


def _by_degree(function: Callable[[Any], Any], k: Array) -> Array:
    """Call a function on one degree at a time, so that it may be plain Python."""
    if checks.is_traced(k):
        try:
            return function(k)
        except TypeError as error:
            raise TypeError(
                "Here Threshold's count gets k as a traced array, as it does in simulate on Links. "
                "Write that function with jax.numpy, and with jnp.where in place of if."
            ) from error
    distinct, where = np.unique(np.asarray(k), return_inverse=True)
    degrees = [int(degree) if degree % 1 == 0 else degree for degree in distinct.tolist()]
    values = checks.floats("Threshold's count", list(map(function, degrees)))
    return values[where.reshape(np.shape(k))]
