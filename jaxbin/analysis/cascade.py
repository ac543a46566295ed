"""Threshold models in two equations, which solve the AME exactly.

m is the density, and θ the chance that a neighbour has adopted without the help of a given node:

    dm/dt = m₀ + (1 − m₀) Σ_k P_k       Σ_q Bin(q; k, θ)     F(k, q) − m
    dθ/dt = m₀ + (1 − m₀) Σ_k k·P_k/⟨k⟩ Σ_q Bin(q; k − 1, θ) F(k, q) − θ
"""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxbin.analysis.problem import answer, check_rates, compartment_count, pose
from jaxbin.analysis.start import as_initial, begin, hold
from jaxbin.closures.binomial import monomials
from jaxbin.closures.cells import log_choose
from jaxbin.closures.dynamics import Dynamics, Problem
from jaxbin.closures.state import State
from jaxbin.core import checks
from jaxbin.core.compilation import compiled
from jaxbin.core.result import Result, blank_failed
from jaxbin.core.status import Status, failure, first_failure
from jaxbin.models._base import Model
from jaxbin.models._contagion import Threshold
from jaxbin.models._rates import tabulate
from jaxbin.numerics.averages import ratio
from jaxbin.numerics.ode import Stepping, integrate

_MAX_STEPS = 1_000_000


class Cascade(Result):
    """The density of a threshold model at the times `ts`, and its limit."""

    ts: Float[Array, " times"]
    density: Float[Array, " times"]
    final_density: Float[Array, ""]
    status: Int[Array, ""]


@checks.spelt
def cascade(
    model: Model, network: Any, ts: ArrayLike, *, initial: ArrayLike, throw: bool = True
) -> Cascade:
    """Solve a threshold model: one with no recovery, whose rate steps from 0 to 1 as q grows.

    This covers Watts' model, bootstrap percolation and k-cores. `initial` is a probability.
    """
    problem = pose(model, network, "ame")
    if isinstance(initial, State):
        raise TypeError("cascade needs independent seeds: initial must be a probability.")
    ts = _require_threshold(problem, checks.times(ts))
    return answer(problem, _cascade(problem, ts, as_initial(initial, problem)), throw)


def _require_threshold(problem: Problem, ts: Array) -> Array:
    if isinstance(problem.model, Threshold):
        return ts
    check_rates(problem)
    k, q = problem.closure.situations(problem.network._degrees)
    with jax.ensure_compile_time_eval():
        rates = tabulate(problem.model, k, q)
        up, down = rates.own
        is_step = ((up == 0) | (up == 1)).all() & ((jnp.diff(up) >= 0) | (q[1:] == 0)).all()
        holds = is_step & (down == 0).all() & all(pair is None for pair in rates.pair)
    message = (
        f"cascade is for threshold models, and {type(problem.model).__name__} is not one: the rate "
        "of 0 → 1 must step from 0 to 1 as q grows, and that of 1 → 0 must be 0. Use solve."
    )
    return checks.require(ts, holds, message)


@compiled(compartment_count)
def _cascade(problem: Problem, ts: Array, initial: Array) -> Cascade:
    dynamics = Dynamics(problem)
    start, cells = begin(dynamics, initial), dynamics.cells
    nodes = dynamics.pattern.spread(dynamics.totals)
    weights = jnp.stack([nodes, ratio(cells.k * nodes, dynamics.totals @ cells.degrees)])
    trials = np.stack([cells.k, cells.k - 1])
    outcomes = jnp.stack([1 - dynamics.rates.own[0], dynamics.rates.own[0]])

    def target(theta: Array, seeds: Array) -> Float[Array, "2 2"]:
        """What [[1 − m, 1 − θ], [m, θ]] relaxes to. The complements keep their own precision."""
        one_group = np.zeros((1, 1), int)
        chances = monomials(
            log_choose(trials, cells.q), trials - cells.q, cells.q, one_group, theta[:, None]
        )
        return seeds[0] * outcomes @ (weights * chances).T + jnp.array([[0], [1]]) * seeds[1]

    def error(y0: Array, y1: Array, estimate: Array) -> Array:
        scale = jnp.maximum(y1[:, 0].min(), start.shares.min())
        return jnp.abs(estimate[y1[:, 0].argmin()]).max() / (
            checks.by_precision(1e-10, 1e-5) * scale
        )

    def density(t: Array, y: Array, _: None) -> Array:
        return hold(start, y[:, :1], y[1, 0], initial, t == 0)

    solution, status = integrate(
        lambda t, y: target(y[:, 1] / y[:, 1].sum(), start.shares) - y,
        jnp.stack([start.shares] * 2, 1),
        ts[-1],
        diffrax.SaveAt(ts=ts, fn=density),
        Stepping(error, 1e-3, longest=2.0),
        _MAX_STEPS,
    )

    def final(theta: Array) -> Array:
        return target(jnp.stack([1 - theta, theta]), jnp.stack([1 - initial, initial]))[1]

    curvature = 1 + jnp.vdot(weights[1] * (cells.q == 0), cells.k**2)
    theta, found = _first_root(lambda theta: final(theta)[1] - theta, initial, curvature)
    status = first_failure(start.status, status, failure(~found, Status.NOT_CONVERGED))
    return blank_failed(Cascade(ts, solution.ys, final(theta)[0], status))


def _first_root(gap: Callable[[Array], Array], low: Array, curvature: Array) -> tuple[Array, Array]:
    """The first zero of `gap` from `low` upward, given that gap'' ≥ −curvature.

    Each step goes to the zero of a parabola that lies below gap. So none is stepped over, however
    narrow its dip, and the steps become Newton's as they near it.
    """
    eps = jnp.finfo(low.dtype).eps

    def advance(carry: Any) -> Any:
        count, theta, _ = carry
        value, slope = jax.lax.stop_gradient(jax.value_and_grad(gap)(theta))
        value = jnp.where(value > 64 * eps * theta, value, 0.0)
        reach = jnp.sqrt(slope**2 + 2 * curvature * value)
        step = jnp.where(slope < 0, ratio(2 * value, reach - slope), (reach + slope) / curvature)
        step = jax.lax.stop_gradient(jnp.where(value > 0, step, 0.0))
        return count + 1, jnp.minimum(theta + step, 1.0), step > eps * theta

    start = (0, jax.lax.stop_gradient(low), jnp.array(True))
    _, theta, moving = jax.lax.while_loop(lambda c: c[2] & (c[0] < _MAX_STEPS), advance, start)
    # With no seed the root at 0 may repel. It then has no derivative, and is given none.
    root = jax.lax.custom_root(
        gap, theta, lambda _, theta: theta, lambda linear, r: ratio(1.0, -linear(1.0)) * -r
    )
    return root, ~moving
