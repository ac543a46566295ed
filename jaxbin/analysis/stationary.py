"""Van Kampen's expansion about a stable steady state.

With B = −∂Φ/∂x, the covariance C solves B C + C Bᵀ = G. An observable o with gradient g has the
variance g·C·g, and its mean moves by ½ tr(C·Hessian(o + λ·Φ)), where Bᵀλ = g.
"""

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


@compiled(compartment_count)
def stationary(
    problem: Problem, initial: Array | State, max_steps: int, corrections: bool, covariance: bool
) -> Fluctuations:
    """Fluctuations about the limit of the dynamics."""
    dynamics = Dynamics(problem)
    limit = find_limit(problem, initial, max_steps)
    x = as_root(dynamics, limit)
    status = first_failure(
        limit.status,
        failure(limit.fragile | (limit.isolated & limit.saddle), Status.UNSTABLE),
        failure(~limit.isolated & ~limit.absorbed, Status.NEUTRAL),
    )
    # An absorbed state does not fluctuate. There, and on failure, the right-hand sides are zero.
    live = (status == 0) & ~limit.absorbed
    operator = linearise_if(live, dynamics, x)
    slowest = jnp.where(live, limit.slowest, dynamics.pace)
    gradients = live * jax.jacrev(dynamics.observe)(operator.x)
    adjoints = jax.vmap(operator.solver().solve_transposed)(gradients) if corrections else None
    if dynamics.banded and not covariance:
        variances, shifts, solved = _by_adjoint(dynamics, operator, gradients, adjoints, slowest)
        whole = None
    else:
        b = matrix_of(operator.apply, dynamics)
        g = live * matrix_of(dynamics.noise(operator.x).apply, dynamics)
        whole, solved = dense_lyapunov(b, g, slowest)
        flat = gradients.reshape(2, -1)
        variances = ((flat @ whole) * flat).sum(1)
        shifts = None if adjoints is None else _shifts(dynamics, operator.x, adjoints, whole)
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


def _by_adjoint(
    dynamics: Dynamics,
    operator: Linearised,
    gradients: Array,
    adjoints: Array | None,
    slowest: Array,
) -> tuple[Array, Array | None, Array]:
    """The O(M) route. The AME's observables are linear, and its Hessians have low rank."""
    noise = dynamics.noise(operator.x)
    if adjoints is None:
        products, status = quadratic_forms(operator, noise.products, gradients, slowest)
        return jnp.diag(products), None, status
    slopes, partners = hessian_factors(dynamics.drift, operator.x, adjoints)
    rank = len(slopes)
    covectors = jnp.concatenate([gradients, gradients.any() * slopes, *partners])
    products, status = quadratic_forms(operator, noise.products, covectors, slowest)
    mixed = products[2 : 2 + rank, 2 + rank :].reshape(rank, 2, rank)
    return jnp.diag(products)[:2], jnp.einsum("ioi->o", mixed), status


def _shifts(dynamics: Dynamics, x: Array, adjoints: Array, covariance: Array) -> Array:
    def half_trace(adjoint: Array, weights: Array) -> Array:
        def scalar(y: Array) -> Array:
            return weights @ dynamics.observe(y) + jnp.vdot(adjoint, dynamics.drift(y))

        hessian = matrix_of(jax.linearize(jax.grad(scalar), x)[1], dynamics)
        return jnp.vdot(hessian, covariance) / 2

    return jax.vmap(half_trace)(adjoints, jnp.eye(2))
