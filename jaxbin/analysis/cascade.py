"""Threshold models, in the two equations of `closures.threshold`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxbin.analysis.start import Origin, Start, as_origin, begin, hold
from jaxbin.analysis.stepping import padded_times
from jaxbin.closures import threshold
from jaxbin.closures.posing import make_problem
from jaxbin.closures.state import State
from jaxbin.closures.system import System
from jaxbin.core import checks
from jaxbin.core.compilation import compiled, on_host
from jaxbin.core.failure import reports_failure
from jaxbin.core.result import Result
from jaxbin.core.status import Status, failure, first_failure
from jaxbin.core.support import Call
from jaxbin.core.types import Numbers
from jaxbin.models._base import Model
from jaxbin.models._contagion import Threshold
from jaxbin.networks.degrees import Degrees
from jaxbin.networks.types import Graph
from jaxbin.numerics.averages import ratio
from jaxbin.numerics.control import Scalar, Step
from jaxbin.numerics.derivatives import Derivatives, derivatives_of
from jaxbin.numerics.integration import Times
from jaxbin.numerics.ode import ODE, SMALL_STEPS, Stepper, solve_small


class Cascade(Result):
    """What `cascade` returns.

    Attributes:
        ts: The times that were asked for.
        density: The share of nodes that have adopted, at each time.
        final_density: The share that ever adopts.
        status: 0, or the `Status` of a failure if you passed `throw=False`.
    """

    ts: Float[Array, " times"]
    density: Float[Array, " times"]
    final_density: Float[Array, ""]
    status: Int[Array, ""]


@reports_failure
def cascade(
    model: Model, network: Degrees | Graph, ts: Numbers, *, initial: ArrayLike, throw: bool = True
) -> Cascade:
    """Solve a threshold model, such as Watts' model, bootstrap percolation or a k-core.

    For these the approximate master equation reduces to two equations. So `cascade` gives the
    density that `solve` gives, with less work, and the final density too.

    Args:
        model: A `models.Threshold`, or your own `Model` in which the rate of 0 → 1 steps from 0 to
            1 as q grows and the rate of 1 → 0 is 0.
        network: A `Degrees`, or a graph, of which only the degrees are used.
        ts: The times at which to report, in increasing order. The dynamics always start at time 0.
        initial: The probability that a node has adopted at the start.
        throw: Whether a failure raises `SolverError`. If False, the result holds NaN and its
            `status` says why.

    Returns:
        A `Cascade`, with the `density` at each time and the `final_density`.

    Example:
        If a node needs two of its five neighbours, 5% of seeds stall and 6% take over:

        >>> import jaxbin as jb
        >>> model, net = jb.models.Threshold(count=2), jb.Degrees.regular(5)
        >>> for seeds in (0.05, 0.06):
        ...     print(f"{jb.cascade(model, net, [1], initial=seeds).final_density:.3f}")
        0.123
        1.000
    """
    problem, ts = make_problem(Call.CASCADE, model, network, "ame", initial, ts), checks.times(ts)
    if isinstance(initial, State):
        raise TypeError("cascade needs independent seeds: initial must be a probability.")
    if problem.scheme.is_named:
        raise TypeError("cascade is for threshold models written as a jaxbin.Model. Use solve.")
    system, origin = problem.system(), as_origin(initial, problem)
    if type(model) is not Threshold:
        problem.check_rates()
        ts = checks.require(
            ts,
            threshold.is_threshold(system),
            f"cascade is for threshold models, and {type(model).__name__} is not one: the rate of "
            "0 → 1 must step from 0 to 1 as q grows, and that of 1 → 0 must be 0. Use solve.",
        )
    times, derivatives = (
        padded_times(ts, problem),
        derivatives_of((system, origin, ts), SMALL_STEPS),
    )
    density, *rest = on_host(_cascade(system, origin, times, derivatives=derivatives))
    return problem.answer(Cascade(ts, density[: len(ts)], *rest), throw)


class _Adoption(ODE):
    """The state is [[1 − m, m], [1 − θ, θ]]."""

    system: System
    start: Start
    initial: Array
    stepper: ClassVar[Stepper] = Stepper.EXPLICIT

    def drift(self, t: Scalar, y: Array) -> Array:
        _, links = y
        return threshold.target(self.system, links / links.sum(), self.start.shares) - y

    def tidy(self, y: Array) -> Array:
        return y

    def error(self, step: Step) -> Scalar:
        nodes, _ = step.y1
        scale = checks.by_precision(1e-10, 1e-5) * jnp.maximum(nodes.min(), self.start.shares.min())
        return jnp.abs(step.estimate[:, nodes.argmin()]).max() / scale

    def observe(self, t: Scalar, y: Array) -> Array:
        (rest, adopted), _ = y
        return hold(self.start, jnp.minimum(abs(rest), abs(adopted)), adopted, self.initial, t == 0)


@compiled
def _cascade(
    system: System, origin: Origin, times: Times, *, derivatives: Derivatives
) -> tuple[Array, Array, Array]:
    assert origin.seeds is not None
    start, seeds = begin(system, origin), origin.seeds
    equations, initial = _Adoption(system, start, seeds[1]), seeds[1]

    def final(theta: Array) -> tuple[Array, Array]:
        (_, m), (_, theta) = threshold.target(system, jnp.stack([1 - theta, theta]), seeds)
        return m, theta

    run = solve_small(equations, jnp.stack([start.shares] * 2), times, 1e-3, 2.0, derivatives)
    bound = threshold.curvature(system)
    theta, found = _first_root(lambda theta: final(theta)[1] - theta, initial, bound)
    status = first_failure(start.status, run.status, failure(~found, Status.NOT_CONVERGED))
    return run.samples.values, final(theta)[0], status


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
    _, theta, moving = jax.lax.while_loop(lambda c: c[2] & (c[0] < SMALL_STEPS), advance, start)
    # With no seed the root at 0 may repel. It then has no derivative, and is given none.
    root = jax.lax.custom_root(
        gap, theta, lambda _, theta: theta, lambda linear, r: ratio(1.0, -linear(1.0)) * -r
    )
    return root, ~moving
