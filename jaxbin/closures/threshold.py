"""Threshold models in two equations, which solve the AME exactly.

m is the density, and θ the chance that a neighbour has adopted without the help of a given node:

    dm/dt = m₀ + (1 − m₀) Σ_k P_k       Σ_q Bin(q; k, θ)     F(k, q) − m
    dθ/dt = m₀ + (1 − m₀) Σ_k k·P_k/⟨k⟩ Σ_q Bin(q; k − 1, θ) F(k, q) − θ
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbin.closures.multinomial import monomials
from jaxbin.closures.space import CellSpace, Shares
from jaxbin.closures.system import System
from jaxbin.core import checks
from jaxbin.core.compilation import on_host
from jaxbin.numerics.averages import ratio


def is_threshold(system: System[CellSpace]) -> Any:
    """Whether the rate of 0 → 1 steps from 0 to 1 as q grows, and nothing else happens."""
    (up, down), q = on_host(system.rates.own), on_host(system.space.layout.compartments.counts)[1]
    rising = (checks.numpy_for(up).diff(up) >= 0) | (q[1:] == 0)
    unpaired = all(pair is None for pair in system.rates.pair)
    return ((up == 0) | (up == 1)).all() & rising.all() & (down == 0).all() & unpaired


def _weights(system: System[CellSpace]) -> Float[Array, "2 cells"]:
    """Each cell's class, as a share of the nodes and of the link ends."""
    cells = system.space.layout.compartments
    nodes = cells.real * system.space.totals[cells.group]
    return jnp.stack([nodes, ratio(cells.k * nodes, (cells.k * nodes) @ (cells.q == 0))])


def target(system: System[CellSpace], theta: Shares, seeds: Shares) -> Float[Array, "2 2"]:
    """What [[1 − m, m], [1 − θ, θ]] relaxes to. The complements keep their own precision."""
    cells, up = system.space.layout.compartments, system.rates.own[0]
    k, q = cells.k, cells.q
    log_choose = jnp.stack([cells.log_choose, cells.log_choose + jnp.log(ratio(k - q, k))])
    zeros = jnp.stack([k, k - 1]) - q
    chances = monomials(log_choose, [zeros, q], np.zeros(len(k), int), theta[:, None])
    outcomes = (_weights(system) * chances) @ jnp.stack([1 - up, up], 1)
    return seeds[0] * outcomes + jnp.array([0, 1]) * seeds[1]


def curvature(system: System[CellSpace]) -> Array:
    """A bound on the second derivative of θ's target."""
    cells = system.space.layout.compartments
    return 1 + jnp.vdot(_weights(system)[1] * (cells.q == 0), cells.k**2)
