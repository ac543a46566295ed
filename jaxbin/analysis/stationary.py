"""Van Kampen's expansion about a stable steady state.

With B = −∂Φ/∂x, the covariance C solves B C + C Bᵀ = G. An observable o with gradient g has the
variance g·C·g, and its mean moves by ½ tr(C·Hessian(o + λ·Φ)), where Bᵀλ = g.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxbin.analysis.equations import matrix_of
from jaxbin.analysis.limit import as_root, find_limit, linearise_if
from jaxbin.analysis.problem import compartment_count
from jaxbin.analysis.spread import Fluctuations
from jaxbin.closures.dynamics import Dynamics, Problem
from jaxbin.closures.state import State
from jaxbin.core.compilation import compiled
from jaxbin.core.result import blank_failed
from jaxbin.core.status import Status, failure, first_failure
from jaxbin.numerics.averages import hessian_factors
from jaxbin.numerics.linearised import Linearised
from jaxbin.numerics.lyapunov import dense_lyapunov, quadratic_forms


class _Point(NamedTuple):
    """A steady state, whether it fluctuates, and its slowest rate of relaxation."""

    problem: Problem
    x: Array
    live: Array
    slowest: Array


@compiled(compartment_count, watched=True)
def stationary(
    problem: Problem, initial: Array | State, max_steps: int, corrections: bool, covariance: bool
) -> Fluctuations:
    """Fluctuations about the limit of the dynamics."""
    dynamics = Dynamics(problem)
    limit = find_limit(problem, initial, max_steps)
    x = as_root(problem, limit)
    status = first_failure(
        limit.status,
        failure(limit.fragile | (limit.isolated & limit.saddle), Status.UNSTABLE),
        failure(~limit.isolated & ~limit.absorbed, Status.NEUTRAL),
    )
    # An absorbed state does not fluctuate. There, and on failure, the right-hand sides are zero.
    live = (status == 0) & ~limit.absorbed
    point = _Point(problem, x, live, jnp.where(live, limit.slowest, dynamics.pace))
    if dynamics.banded and not covariance:
        whole, (variances, shifts, solved) = None, _by_adjoint(point, corrections=corrections)
    else:
        whole, variances, shifts, solved = _dense(point, corrections)
    density, active_links = dynamics.observe(x)
    return blank_failed(
        Fluctuations(
            ts=None,
            density=density,
            susceptibility=variances[0],
            _density_correction=None if shifts is None else shifts[0],
            active_links=active_links,
            active_links_variance=variances[1],
            _active_links_correction=None if shifts is None else shifts[1],
            state=problem.state(x),
            status=first_failure(status, solved),
            closure=problem.closure.name,
            _covariance=whole if covariance else None,
        )
    )


def _expand(point: _Point, packed: bool) -> tuple[Dynamics, Linearised, Array]:
    """The dynamics, B, and the gradients of the density and the active links."""
    dynamics = Dynamics(point.problem, packed)
    operator = linearise_if(point.live, dynamics, dynamics.pack(point.x))
    return dynamics, operator, point.live * jax.jacrev(dynamics.observe)(operator.x)


def _adjoint_forms(point: _Point, corrections: bool, apart: bool) -> tuple[Array, Any, Array]:
    """The O(M) route. The AME's observables are linear, and its Hessians have low rank."""
    dynamics, operator, gradients = _expand(point, packed=True)
    noise = dynamics.noise(operator.x)

    def products(covectors: Array) -> tuple[Array, Array]:
        return quadratic_forms(operator, noise.products, covectors, point.slowest)

    if not corrections:
        variances, status = products(gradients)
        return jnp.diag(variances), None, status
    adjoints = jax.vmap(operator.solver().solve_transposed)(gradients)
    slopes, partners = hessian_factors(dynamics.drift, operator.x, adjoints)
    factors, rank = jnp.concatenate([point.live * slopes, *partners]), len(slopes)
    if apart:
        (variances, status), (mixed, other) = products(gradients), products(factors)
        status = first_failure(status, other)
    else:
        joint, status = products(jnp.concatenate([gradients, factors]))
        variances, mixed = joint[:2, :2], joint[2:, 2:]
    shifts = jnp.einsum("ioi->o", mixed[:rank, rank:].reshape(rank, 2, rank))
    return jnp.diag(variances), shifts, status


@eqx.filter_custom_jvp
def _by_adjoint(point: _Point, *, corrections: bool) -> tuple[Array, Any, Array]:
    return _adjoint_forms(point, corrections, apart=False)


@_by_adjoint.def_jvp
def _differentiate_apart(primals: Any, tangents: Any, *, corrections: bool) -> Any:
    """Values share their factorisations. Apart, a variance's gradient skips the corrections."""
    return eqx.filter_jvp(
        lambda point: _adjoint_forms(point, corrections, apart=True), primals, tangents
    )


def _dense(point: _Point, corrections: bool) -> tuple[Array, Array, Any, Array]:
    dynamics, operator, gradients = _expand(point, packed=False)
    noise = point.live * matrix_of(dynamics.noise(operator.x).apply, dynamics)
    covariance, status = dense_lyapunov(matrix_of(operator.apply, dynamics), noise, point.slowest)

    def shift(gradient: Array, weights: Array) -> Array:
        adjoint = operator.solver().solve_transposed(gradient)

        def scalar(y: Array) -> Array:
            return weights @ dynamics.observe(y) + jnp.vdot(adjoint, dynamics.drift(y))

        hessian = matrix_of(jax.linearize(jax.grad(scalar), operator.x)[1], dynamics)
        return jnp.vdot(hessian, covariance) / 2

    flat = gradients.reshape(2, -1)
    shifts = jax.vmap(shift)(gradients, jnp.eye(2)) if corrections else None
    return covariance, ((flat @ covariance) * flat).sum(1), shifts, status
