"""Evolutionary games under imitation."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jaxbin.core import checks
from jaxbin.models._base import PairModel, RatePair, parameter, sigmoid
from jaxbin.models._schedule import is_schedule


def _as_payoff(payoff: Any) -> Any:
    return payoff if is_schedule(payoff) else checks.floats("payoff", payoff)


class Game(PairModel):
    """A two-strategy game with the Fermi rule.

    A node in state x earns `payoff[x][y]` from each neighbour in state y. At rate 1 it picks a
    neighbour, and copies it with probability 1/(1 + exp(−selection·(their payoff − its own))).
    """

    payoff: Any = eqx.field(converter=_as_payoff)
    selection: float = parameter(0)

    def __check_init__(self) -> None:
        if (shape := checks.floats("payoff", self.payoff).shape) != (2, 2):
            raise ValueError(f"payoff must be a 2 × 2 table [[a, b], [c, d]], not shape {shape}.")
        if not checks.is_traced(self.payoff) and not np.isfinite(self.payoff).all():
            raise ValueError(f"payoff must be finite, not {np.asarray(self.payoff).tolist()}.")

    @classmethod
    def prisoners_dilemma(
        cls, benefit: float, cost: float, selection: float, *, averaged: bool = False
    ) -> "Game":
        """Cooperators (state 0) pay `cost` to give `benefit`. `density` counts defectors."""
        return cls([[benefit - cost, -cost], [benefit, 0.0]], selection, averaged=averaged)

    def rates(self, k: Array, q: Array) -> RatePair:
        return 0.0, 0.0

    def pair_rates(self, k: Array, q: Array, k_other: Array, q_other: Array) -> RatePair:
        def imitation(own: int) -> Array:
            gain = self._earnings(1 - own, k_other, q_other) - self._earnings(own, k, q)
            return sigmoid(self.selection * gain) / k

        return imitation(0), imitation(1)

    def _earnings(self, state: int, k: Array, q: Array) -> Array:
        against_zero, against_one = checks.floats("payoff", self.payoff)[state]
        return against_zero * (k - q) + against_one * q
