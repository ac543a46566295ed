"""Moment closures: a dial from the pair approximation to the AME."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import comb, factorial, perm, stirling2

from jaxbin.closures.base import LiftedClosure, Support, sum_by_degree
from jaxbin.closures.binomial import monomials
from jaxbin.closures.cells import Cells, cells_of, log_choose
from jaxbin.closures.classic import mass_and_odds
from jaxbin.core import checks
from jaxbin.numerics.averages import Average
from jaxbin.numerics.vectors import move

# μ_j = Σ_q q(q−1)…(q−j+1) φ[q] / k(k−1)…(k−j+1), which is mass·p^j for a binomial.
Scaled = Float[Array, "moments 2 classes"]


class Moments(LiftedClosure):
    """Keep the moments of q up to `order`, for each state and degree.

    Order 1 is the pair approximation, and the largest degree gives the AME. In between, `basis`
    says how the higher moments follow from those kept: "central" multiplies a binomial by a
    polynomial, "factorial" makes the tail binomial, and "power" is the published rule.
    """

    order: int = eqx.field(static=True)
    basis: str = eqx.field(static=True)

    def __init__(self, order: int, basis: str = "central") -> None:
        self.order = checks.integer("order", order, 1)
        self.basis = checks.choice("basis", basis, _LIFTS)

    @property
    def name(self) -> str:
        return repr(self)

    @property
    def signed(self) -> bool:
        return self.order > 1

    @property
    def sampled(self) -> int:
        return self.order

    def __repr__(self) -> str:
        return f"Moments({self.order}, basis={self.basis!r})"

    def lift(self, x: Array, degrees: Support, average: Average) -> Array:
        if self.keeps_everything(degrees):
            return x
        coarse, n = self.cells(degrees), self.order
        # Degrees up to the order are kept whole, and come first.
        whole = int(coarse.sizes[coarse.degrees <= n].sum())
        closed = tuple(k for k in degrees if k > n)
        j = np.arange(n + 1)
        sampled = x[:, whole:].reshape(2, len(closed), n + 1)
        moments = jnp.einsum("ji,sci->jsc", perm(j, j[:, None]) / perm(n, j[:, None]), sampled)
        odds = mass_and_odds(cells_of(closed, n), x[:, whole:])[1]
        lifted = _LIFTS[self.basis](cells_of(closed), moments, odds)
        return jnp.concatenate([x[:, :whole], lifted], 1)


def _central(cells: Cells, moments: Scaled, odds: Array) -> Array:
    """Σ_j C(k, j)·c_j·dʲ Bin(·; k − j, p), for central moments c and the difference d."""
    powers = [jnp.ones_like(odds[1])]
    for _ in moments[1:]:
        powers.append(-odds[1] * powers[-1])
    phi = jnp.zeros((2, cells.count))
    for j in reversed(range(len(moments))):
        central = sum(math.comb(j, i) * powers[j - i] * moments[i] for i in range(j + 1))
        trials = cells.k - j
        shape = monomials(log_choose(trials, cells.q), trials - cells.q, cells.q, cells.group, odds)
        phi = move(phi, 1) - phi + (comb(cells.degrees, j) * central)[:, cells.group] * shape
    return phi


def _factorial(cells: Cells, moments: Scaled, odds: Array) -> Array:
    """A binomial tail with the highest moment, and below it the cells that restore the others."""
    n = len(moments) - 1
    j = np.arange(n)[:, None]
    in_tail = np.where(cells.q >= n, cells.log_choose, -np.inf)
    tail = monomials(in_tail, cells.k - cells.q, cells.q - n, cells.group, odds)
    tail *= moments[n][:, cells.group]
    missing = moments[:n] * perm(cells.degrees, j)[:, None]
    missing -= sum_by_degree(cells, perm(cells.q, j)[:, None] * tail)
    inversion = (-1.0) ** (j - cells.q) * comb(j, cells.q) / factorial(j)
    return tail + (inversion[:, None] * missing[..., cells.group]).sum(0)


def _power(cells: Cells, moments: Scaled, odds: Array) -> Array:
    """One more moment, from the steady balance of q^(n+1), and then the factorial lift."""
    n, p, k = len(moments) - 1, odds[1], cells.degrees
    extra = p * moments[n]
    for j in range(2, n + 1):
        weight = j * float(stirling2(n + 1, j)) / (n + 1) * perm(k, j) / perm(k, n + 1)
        extra -= weight * (moments[j] - p * moments[j - 1])
    return _factorial(cells, jnp.concatenate([moments, extra[None]]), odds)


_LIFTS = {"central": _central, "power": _power, "factorial": _factorial}
