"""Moment closures: a dial from the pair approximation to the AME."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import comb, factorial, perm, stirling2

from jaxbin.closures.base import Closure
from jaxbin.closures.cells import Cells
from jaxbin.closures.classic import mass_and_probabilities
from jaxbin.closures.layout import Layout
from jaxbin.closures.multinomial import monomials
from jaxbin.core import checks
from jaxbin.core.support import Feature
from jaxbin.numerics.averages import Average
from jaxbin.numerics.vectors import move

# μ_j = Σ_q q(q−1)…(q−j+1) φ[q] / k(k−1)…(k−j+1), which is mass·p^j for a binomial.
Scaled = Float[Array, "moments 2 classes"]


class Moments(Closure):
    """A closure between the pair approximation and the approximate master equation (AME).

    For each state and degree it keeps the first moments of q, the number of neighbours in state 1.
    Pass it as `closure=`. It is for models with two states.

    Args:
        order: The highest moment to keep. Order 1 is the pair approximation, and the largest degree
            gives the AME.
        basis: How the higher moments are guessed from those that are kept. "central" takes the
            distribution of q to be a binomial times a polynomial, and is the most robust.
            "factorial" takes it to be binomial but for the lowest values of q. "power" is the rule
            of Takiguchi and Hasegawa (2026).

    Example:
        >>> import jaxbin as jb
        >>> sis, net = jb.models.SIS(0.7), jb.Degrees.regular(4)
        >>> result = jb.solve(sis, net, [10], initial=0.05, closure=jb.Moments(2))
        >>> print(result.density.round(3))
        [0.591]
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
    def feature(self) -> Feature:
        return Feature.HIGHER_MOMENTS if self.order > 1 else Feature.FIRST_MOMENT

    @property
    def signed(self) -> bool:
        return self.order > 1

    @property
    def even_handed(self) -> bool:
        return self.order == 1 or self.basis == "central"

    @property
    def sampled(self) -> int:
        return self.order

    def __repr__(self) -> str:
        return f"Moments({self.order}, basis={self.basis!r})"

    def lift(self, x: Array, layout: Layout, average: Average) -> Array:
        cells, n, j = layout.compartments, self.order, np.arange(self.order + 1)
        table = x.reshape(2, n + 1, -1)
        moments = jnp.einsum("ji,sic->jsc", perm(j, j[:, None]) / perm(n, j[:, None]), table)
        # Degrees up to the order are kept whole. What the lift makes of them need only be finite.
        degrees = jnp.maximum(layout.variables.k[: cells.classes], n + 1)
        p = mass_and_probabilities(layout.variables, x)[1]
        lifted = _LIFTS[self.basis](cells, degrees, moments, p)
        whole = table[:, jnp.minimum(cells.q, n).astype(int), cells.group]
        return cells.real * jnp.where(cells.k > n, lifted, whole)


def _falling(x: Array, j: int) -> Array:
    """x(x − 1)…(x − j + 1)."""
    return math.prod((x - i for i in range(j)), start=jnp.ones_like(x))


def _central(cells: Cells, degrees: Array, moments: Scaled, p: Array) -> Array:
    """Σ_j C(k, j)·c_j·dʲ Bin(·; k − j, p), for central moments c and the difference d."""
    powers = [jnp.ones_like(p[1])]
    for _ in moments[1:]:
        powers.append(-p[1] * powers[-1])
    phi, zeros = jnp.zeros((2, len(cells.k))), cells.k - cells.q
    for j in reversed(range(len(moments))):
        central: Any = sum(math.comb(j, i) * powers[j - i] * moments[i] for i in range(j + 1))
        # C(k, j)·C(k − j, q) = C(k, q)·C(k − q, j)
        log_choose = jnp.where(zeros >= j, cells.log_choose, -jnp.inf)
        shape = monomials(log_choose, [zeros - j, cells.q], cells.blocks, p) * _falling(zeros, j)
        phi = move(phi, 1) - phi + central[:, cells.group] * shape / math.factorial(j)
    return phi


def _factorial(cells: Cells, degrees: Array, moments: Scaled, p: Array) -> Array:
    """A binomial tail with the highest moment, and below it the cells that restore the others."""
    n = len(moments) - 1
    in_tail = jnp.where(cells.q >= n, cells.log_choose, -jnp.inf)
    tail = monomials(in_tail, [cells.k - cells.q, cells.q - n], cells.blocks, p)
    tail *= moments[n][:, cells.group]
    wanted, powers = (
        jnp.stack([_falling(x, j) for j in range(n)])[:, None] for x in (degrees, cells.q)
    )
    missing = moments[:n] * wanted - cells.sum_by_class(powers * tail)
    j, q = np.arange(n)[:, None], np.arange(n + 1)
    inversion = jnp.asarray((-1.0) ** (j - q) * comb(j, q) / factorial(j))
    inversion = inversion[:, None, jnp.minimum(cells.q, n).astype(int)]
    return tail + (inversion * missing[..., cells.group]).sum(0)


def _power(cells: Cells, degrees: Array, moments: Scaled, p: Array) -> Array:
    """One more moment, from the steady balance of q^(n+1), and then the factorial lift."""
    n = len(moments) - 1
    extra = p[1] * moments[n]
    for j in range(2, n + 1):
        weight = j * float(stirling2(n + 1, j)) / (n + 1) / _falling(degrees - j, n + 1 - j)
        extra -= weight * (moments[j] - p[1] * moments[j - 1])
    return _factorial(cells, degrees, jnp.concatenate([moments, extra[None]]), p)


_LIFTS = {"central": _central, "power": _power, "factorial": _factorial}
