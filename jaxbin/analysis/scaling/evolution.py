"""The Fokker–Planck equation of the universal equation, from a sharp start.

Central differences turn it into a chain of hops between neighbouring nodes. They add no diffusion
of their own: the chain has the exact drift and noise at every node.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbin.analysis.scaling.normal_form import Scalar, Universal
from jaxbin.analysis.scaling.stationary import Law, Nodes
from jaxbin.core.checks import by_precision, float_dtype

_STEPS = 512
# Where drift crosses a cell faster than noise, a sharp start sheds ripples upstream. Up to this
# ratio of the two they die out within the margin, a share of the grid that is added at each end.
_MAX_PECLET = 10.0
_MARGIN = 0.06
_CROWDED = 0.25

# The (2, 3) Padé approximant of exp, in partial fractions. It damps stiff modes.
# One pole of a conjugate pair stands for both.
_NUMERATOR, _DENOMINATOR = [1 / 20, 2 / 5, 1], [-1 / 60, 3 / 20, -3 / 5, 1]
_POLES = np.array([pole for pole in np.roots(_DENOMINATOR) if pole.imag >= 0])
_RESIDUES = np.polyval(_NUMERATOR, _POLES) / np.polyval(np.polyder(_DENOMINATOR), _POLES)
_RESIDUES = np.where(_POLES.imag > 0, 2 * _RESIDUES, _RESIDUES)


class Evolution(NamedTuple):
    """The survivors' law and share at each time, and whether the numbers can be trusted."""

    laws: Law
    survival: Float[Array, " times"]
    resolved: Bool[Array, ""]
    precise: Bool[Array, ""]


class _Chain(NamedTuple):
    """The rates of hopping up and down from each node, and of dying there."""

    up: Nodes
    down: Nodes
    death: Nodes


def evolve(form: Universal, x: Scalar, start: Scalar, times: Float[Array, " times"]) -> Evolution:
    """Follow the law of y from y = `start`. A barrier reflects."""
    y = _grid(form, x, start)
    dead = int(form.kind == "absorbing")
    origin = dead + jnp.argmin(jnp.abs(y[dead:] - start))
    # A gentle stretch puts a node on the start; one node moved alone would upset a strong drift.
    tent = jnp.interp(y, jnp.stack([y[0], y[origin], y[-1]]), jnp.array([0.0, 1.0, 0.0]))
    y = (y + (start - y[origin]) * tent).at[origin].set(start)
    chain, cells = _chain(form, x, y)
    leaving = jax.lax.stop_gradient(chain.up + chain.down + chain.death)
    mass = jnp.zeros_like(y).at[origin].set(1.0)[dead:]
    mass, survival = _integrate(chain, mass, times, 1 / leaving[origin - dead])

    # The absorbing node holds no survivors, but their density has a finite limit there.
    padding = ((0, 0), (dead, 0))
    probability = jnp.pad(jnp.maximum(mass, 0.0) / cells[dead:], padding, mode="edge")
    peclet = jnp.abs(form.drift(x, y) * cells / 2)[dead:] / y[dead:] ** form.noise_power
    return Evolution(
        Law(jnp.broadcast_to(y, probability.shape), probability, jnp.pad(mass, padding)),
        survival,
        resolved=peclet.max() <= _MAX_PECLET,
        precise=times[-1] * jnp.sum(mass[-1] * leaving) * np.finfo(float_dtype()).eps < 0.05,
    )


def _chain(form: Universal, x: Scalar, y: Nodes) -> tuple[_Chain, Nodes]:
    """The chain on the nodes that are not absorbing, and the width of every node's cell."""
    gaps = jnp.diff(y)
    before, after = jnp.append(0.0, gaps), jnp.append(gaps, 0.0)
    cells = (before + after) / 2
    drift, diffusion = form.drift(x, y), y**form.noise_power
    up = jnp.append(((diffusion + drift * before / 2) / cells)[:-1] / gaps, 0.0)
    down = jnp.append(0.0, ((diffusion - drift * after / 2) / cells)[1:] / gaps)
    if form.kind != "absorbing":
        return _Chain(up, down, jnp.zeros_like(y)), cells
    death = jnp.zeros_like(gaps).at[0].set(down[1])
    return _Chain(up[1:], down[1:] - death, death), cells


def _grid(form: Universal, x: Scalar, start: Scalar) -> Nodes:
    """Nodes that cover the start, the stationary law and the way between them."""
    peak, origin = jax.lax.stop_gradient((form.peak(x), start))
    top, bottom, floor = jnp.maximum(peak, origin), jnp.minimum(peak, origin), form.floor(x)
    high = top + form.reach(x, top, jnp.inf)
    even = np.linspace(0, 1, int(by_precision(4097, 513)))
    if form.kind == "absorbing":
        # Cells shrink towards 0, to resolve a start from a few nodes where the noise vanishes.
        crowded = even**3 / (even**2 + _CROWDED**2)
        return (1 + _MARGIN) * high * crowded / crowded[-1]
    if form.kind == "pitchfork":
        low = -jnp.maximum(peak, -origin)
        low, floor = low - form.reach(x, -low, jnp.inf), jnp.full_like(x, -jnp.inf)
    else:
        low = bottom + jax.lax.stop_gradient(form.reach(x, bottom, floor))
    margin = _MARGIN * (high - low)
    low = jnp.maximum(low - margin, floor)
    return low + (high + margin - low) * even


def _integrate(
    chain: _Chain, mass: Nodes, times: Float[Array, " times"], hop: Scalar
) -> tuple[Float[Array, "times nodes"], Float[Array, " times"]]:
    """The normalised masses and their total at each time, in steps that grow from one `hop`."""
    span = jax.lax.stop_gradient(jnp.log1p(times[-1] / hop))
    stops = jnp.concatenate([times, hop * jnp.expm1(span * np.arange(_STEPS) / _STEPS)])
    order = jnp.argsort(stops)

    def advance(mass: Nodes, dt: Scalar) -> tuple[Nodes, tuple[Nodes, Scalar]]:
        # Taking out the present rate of loss keeps long steps exact for the slowest mode.
        loss = jax.lax.stop_gradient(jnp.sum(chain.death * mass))
        mass = _step(chain._replace(death=chain.death - loss), mass, dt)
        total = mass.sum()
        return mass / total, (mass / total, total * jnp.exp(-loss * dt))

    steps = jnp.diff(stops[order], prepend=0.0)
    masses, kept = jax.lax.scan(advance, mass, steps)[1]
    wanted = jnp.argsort(order)[: len(times)]
    return masses[wanted], jnp.minimum(jnp.cumprod(kept)[wanted], 1.0)


def _step(chain: _Chain, mass: Nodes, dt: Scalar) -> Nodes:
    """exp(dt·generator)·mass, by one tridiagonal solve for each pole of the approximant."""
    diagonal = -dt * (chain.up + chain.down + chain.death) - _POLES[:, None]
    lower, upper, source = (
        jnp.broadcast_to(band, diagonal.shape).astype(diagonal.dtype)
        for band in (dt * jnp.roll(chain.up, 1), dt * jnp.roll(chain.down, -1), mass)
    )
    solved = jax.lax.linalg.tridiagonal_solve(lower, diagonal, upper, source[..., None])[..., 0]
    return (_RESIDUES[:, None] * solved).real.sum(0)
