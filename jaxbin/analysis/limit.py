"""The state that the dynamics come to rest in, and its derivatives."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxbin.analysis.start import Start, begin, first_step, smallest_seed
from jaxbin.analysis.stepping import range_status
from jaxbin.closures.dynamics import Dynamics, Problem, Variables, minority
from jaxbin.closures.state import State
from jaxbin.core.checks import by_precision
from jaxbin.core.compilation import frozen
from jaxbin.core.status import Status, failure, first_failure
from jaxbin.numerics.linearised import Linearised
from jaxbin.numerics.ode import Stepping
from jaxbin.numerics.settle import Flow, settle
from jaxbin.numerics.spectrum import power_iteration
from jaxbin.numerics.vectors import generic_vector

MAX_STEPS = 4096


class Limit(NamedTuple):
    """A steady state, with no derivatives, and what kind it is.

    `slowest` is the smallest modulus of an eigenvalue. An `isolated` state has none near zero, and
    a `saddle` an odd number of unstable ones. An `absorbed` state has every node alike, for good;
    it is `fragile` if a trace of the other state would spread.
    """

    x: Variables
    slowest: Array
    isolated: Array
    saddle: Array
    absorbed: Array
    fragile: Array
    status: Array


def find_limit(problem: Problem, initial: Array | State, max_steps: int = MAX_STEPS) -> Limit:
    """Follow the flow loosely. Unless that ends on an isolated attractor, do it again with care.

    The way to an attractor does not matter. Any other limit depends on the path, and long implicit
    steps can also be drawn into a saddle that the true flow only passes.
    """
    dynamics = Dynamics(frozen(problem), packed=True)
    start = begin(dynamics, frozen(initial))

    def attempt(carry: tuple[Array, Limit]) -> tuple[Array, Limit]:
        flow = _flow(dynamics, start, carry[0] > 0, max_steps, skip=start.status != 0)
        return carry[0] + 1, _classify(dynamics, start, flow)

    def unsure(carry: tuple[Array, Limit]) -> Array:
        count, limit = carry
        sure = limit.absorbed | (limit.isolated & ~limit.saddle) | (limit.status != 0)
        return (count == 0) | ((count == 1) & ~sure)

    no = jnp.array(False)
    nothing = Limit(start.x, jnp.zeros(()), no, no, no, no, jnp.int32(0))
    limit = jax.lax.while_loop(unsure, attempt, (jnp.int32(0), nothing))[1]
    return limit._replace(x=dynamics.unpack(limit.x))


def _died_out(dynamics: Dynamics, start: Start, x: Variables, derivatives: bool = False) -> Array:
    """Whether the rarer state is gone. Near a threshold its derivatives outlast it by decades."""
    winner, fall = x.sum(1).argmax(), by_precision(1e-18 if derivatives else 1e-12, 1e-5)
    negligible = fall * jax.lax.stop_gradient(start.shares)[1 - winner]
    return minority(x) < jnp.where(
        dynamics.absorbing[winner], negligible, by_precision(1e-120, 1e-16)
    )


def _escaped(start: Start, x: Variables) -> Array:
    """Whether the trace beside an absorbing start has spread, which is all there is to learn."""
    trace = x[start.shares.argmin()].sum()
    return start.stuck & (trace > by_precision(1e12, 1e3) * smallest_seed())


def _flow(
    dynamics: Dynamics,
    start: Start,
    careful: Any,
    max_steps: int,
    skip: Array,
    differentiable: bool = False,
) -> Flow:
    eps = jnp.finfo(start.x.dtype).eps
    tolerance = jnp.where(careful, by_precision(1e-9, 1e-4), by_precision(1e-4, 1e-3))
    reach = 1 + dynamics.compartments.k

    def error(y0: Array, y1: Array, estimate: Array) -> Array:
        scale = jnp.maximum(minority(y0), minority(y1))
        # Measuring against the step itself also resolves a slow escape from a saddle.
        escape = 1e-3 * jnp.abs(y1 - y0).sum() + 1e4 * eps * scale
        allowed = jnp.minimum(tolerance * scale, jnp.where(careful, escape, jnp.inf))
        return jnp.abs(estimate).sum() / allowed

    def at_rest(x: Array) -> Array:
        gross = sum((reach * jnp.abs(process.flux)).sum() for process in dynamics.processes(x))
        balanced = jnp.abs(dynamics.drift(x)).sum() <= by_precision(1e-13, 2e-6) * gross
        still = gross <= by_precision(1e-10, 1e-5) * dynamics.pace * minority(x)
        return balanced | still | _died_out(dynamics, start, x, differentiable) | _escaped(start, x)

    first = jnp.where(careful, first_step(dynamics, start), 0.03 / dynamics.pace)
    longest = by_precision(1e12, 1e5) / dynamics.pace
    stepping = Stepping(error, first, longest, 10.0, dynamics.symmetriser(start.x))
    return settle(dynamics.linearise, start.x, stepping, at_rest, max_steps, skip, differentiable)


def _classify(dynamics: Dynamics, start: Start, flow: Flow) -> Limit:
    solver = dynamics.linearise(flow.x).factoriser()[0](jnp.zeros(()))
    probe = generic_vector(flow.x.shape) * jnp.abs(flow.x)
    slowest = 1 / power_iteration(solver.solve, probe, 5)[0]
    winner = flow.x.sum(1).argmax()
    absorbed = start.stuck | _died_out(dynamics, start, flow.x)
    pure = jnp.where(start.stuck, start.exact, dynamics.pure(winner))
    status = first_failure(
        start.status,
        range_status(dynamics.observe(flow.x)),
        failure(~flow.settled, Status.NO_STEADY_STATE),
    )
    return Limit(
        x=jnp.where(absorbed, pure, flow.x),
        slowest=slowest,
        isolated=~absorbed
        & (slowest > by_precision(1e-7, 1e-4) * dynamics.pace)
        & (slowest < jnp.inf),
        saddle=solver.sign() < 0,
        absorbed=absorbed,
        fragile=_escaped(start, flow.x),
        status=jnp.where(start.stuck, start.status, status),
    )


def linearise_if(usable: Array, dynamics: Dynamics, x: Variables) -> Linearised:
    """B at x. Where that is not usable a regular matrix stands in, to keep NaN out of gradients."""
    operator = dynamics.linearise(jnp.where(usable, x, jax.lax.stop_gradient(dynamics.uniform())))
    return operator.shifted(jnp.where(usable, 0.0, 1e3 * dynamics.pace))


@eqx.filter_custom_jvp
def as_root(problem: Problem, limit: Limit) -> Variables:
    """The limit, with derivatives from the implicit function theorem where it is isolated."""
    return limit.x


@as_root.def_jvp
def _differentiate_root(primals: Any, tangents: Any) -> tuple[Array, Array]:
    problem, limit = primals
    usable, x = limit.isolated & (limit.status == 0), as_root(problem, limit)
    dynamics = Dynamics(problem, packed=True)
    operator = linearise_if(usable, dynamics, dynamics.pack(x))

    def residual(problem: Problem) -> Array:
        return Dynamics(problem, packed=True).linearise(operator.x).residual(operator.x)

    push = eqx.filter_jvp(residual, (problem,), (tangents[0],))[1]
    if push is None:
        return x, jnp.zeros_like(x)
    return x, jnp.where(usable, dynamics.unpack(operator.solver().solve(push)), 0.0)


def along_path(problem: Problem, initial: Array | State, limit: Limit, max_steps: int) -> Variables:
    """Zero, with the derivatives of a limit that is not isolated: those of the whole path to it."""
    needed = ~limit.isolated & ~limit.fragile & (limit.status == 0)
    return _path_derivative((problem, initial), needed, limit.x, max_steps=max_steps)


@eqx.filter_custom_jvp
def _path_derivative(inputs: Any, needed: Array, like: Array, *, max_steps: int) -> Array:
    return jnp.zeros_like(like)


@_path_derivative.def_jvp
def _differentiate_path(primals: Any, tangents: Any, *, max_steps: int) -> tuple[Array, Array]:
    inputs, needed, _ = primals

    def end(inputs: Any) -> Array:
        dynamics = Dynamics(inputs[0], packed=True)
        start = begin(dynamics, inputs[1])
        flow = _flow(dynamics, start, True, max_steps, skip=~needed, differentiable=True)
        return dynamics.unpack(flow.x)

    change = eqx.filter_jvp(end, (inputs,), (tangents[0],))[1]
    return _path_derivative(*primals, max_steps=max_steps), jnp.where(needed, change, 0.0)
