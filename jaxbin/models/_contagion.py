"""Epidemics, adoption and cascades."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxbin.core import checks
from jaxbin.models._base import Model, PairModel, RatePair, parameter, share
from jaxbin.models._parameters import check_range


class SIS(Model):
    """Infection at `spontaneous + infection·q`, recovery at `recovery`."""

    infection: float = parameter(0)
    recovery: float = parameter(0, default=1.0)
    spontaneous: float = parameter(0, default=0.0)

    def rates(self, k: Array, q: Array) -> RatePair:
        return self.spontaneous + self.infection * q, self.recovery


class SI(Model):
    """Infection at `infection·q`, and no recovery."""

    infection: float = parameter(0)

    def rates(self, k: Array, q: Array) -> RatePair:
        return self.infection * q, 0.0


class ContactProcess(PairModel):
    """SIS in which an infected node divides the rate `infection` among its neighbours."""

    infection: float = parameter(0)
    recovery: float = parameter(0, default=1.0)
    spontaneous: float = parameter(0, default=0.0)

    def rates(self, k: Array, q: Array) -> RatePair:
        return self.spontaneous, self.recovery

    def pair_rates(self, k: Array, q: Array, k_other: Array, q_other: Array) -> RatePair:
        return self.infection / k_other, 0.0


class Bass(Model):
    """Adoption at `innovation + imitation·q`, for good."""

    innovation: float = parameter(0)
    imitation: float = parameter(0)

    def rates(self, k: Array, q: Array) -> RatePair:
        return self.innovation + self.imitation * q, 0.0


class Threshold(Model):
    """A node adopts for good, at rate 1, once `count` of its neighbours or a `fraction` have.

    Give one of the two. `count` may be a function of the degree.
    """

    count: float | Callable[[Any], Any] | None = None
    fraction: float | None = None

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
            margin = checks.numpy_for(self, k, q).where(
                k > 0, share(q, k) - self.fraction + slack, -1.0
            )
        else:
            count: Any = _by_degree(self.count, k) if callable(self.count) else self.count
            margin = q - count
        return checks.numpy_for(margin).heaviside(margin, 1.0), 0.0


def _by_degree(function: Callable[[Any], Any], k: Array) -> Array:
    """Call a function on one degree at a time, so that it may be plain Python."""
    if checks.is_traced(k):
        return function(k)
    distinct, where = np.unique(np.asarray(k), return_inverse=True)
    values = checks.floats("Threshold's count", [function(int(degree)) for degree in distinct])
    return values[where.reshape(np.shape(k))]
