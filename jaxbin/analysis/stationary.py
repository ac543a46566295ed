"""Van Kampen's expansion about a stable steady state.

With B = −∂Φ/∂x, the covariance C solves B C + C Bᵀ = G. An observable o with gradient g has the
variance g·C·g, and its mean moves by ½ tr(C·Hessian(o + λ·Φ)), where Bᵀλ = g.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbin.analysis.correlations import Relaxing, Wanted, from_matrices, relaxed
from jaxbin.analysis.equations import matrix_of
from jaxbin.analysis.limit import as_root, find_limit, linearise_if
from jaxbin.analysis.residents import conserving, present_in
from jaxbin.analysis.spread import Fluctuations
from jaxbin.analysis.start import Origin
from jaxbin.closures.problem import Problem
from jaxbin.closures.system import System
from jaxbin.core.checks import is_traced, numpy_for
from jaxbin.core.compilation import compiled, compiled_quickly, in_slices, on_host
from jaxbin.core.status import Status, failure, first_failure
from jaxbin.models._move_graph import States
from jaxbin.numerics import lyapunov
from jaxbin.numerics.averages import hessian_factors, ratio
from jaxbin.numerics.linearised import Linearised


class _SteadyState(NamedTuple):
    """A steady state, whether it fluctuates, and its slowest rate of relaxation."""

    system: System
    x: Array
    fluctuates: Array
    slowest: Array

    @property
    def work(self) -> int:
        return self.system.work

    def linearised(self) -> tuple[Linearised, Array]:
        """B, and the gradients of the density and the active links."""
        operator = linearise_if(self.fluctuates, self.system, self.x)
        return operator, self.fluctuates * jax.jacrev(self.system.observe)(operator.x)

    def weights(self) -> Array:
        """For the size of a covector. They count each class and state alike, and no empty cell."""
        weights = self.system.space.proportions(self.linearised()[0].x)
        return ratio(weights, self.system.shares(weights)[:, None])


def stationary(
    problem: Problem,
    origin: Origin,
    max_steps: int,
    corrections: bool,
    covariance: bool,
    wanted: Wanted,
) -> Fluctuations:
    """Fluctuations about the limit of the dynamics."""
    system, closable = _confined(problem, origin)
    limit = find_limit(system, origin, max_steps, closable)
    system = system.without(limit.empty)
    x, observed, shares, by_group = limit.x, limit.observed, limit.shares, limit.by_group
    if is_traced(system):
        x = as_root(system, limit)
        observed, shares, by_group = system.observe(x), system.shares(x), system.by_group(x)
    status = first_failure(
        limit.status,
        failure(limit.invadable | (limit.isolated & limit.saddle), Status.UNSTABLE),
        failure(~limit.isolated & ~limit.absorbed, Status.NEUTRAL),
    )
    # An absorbed state does not fluctuate. There, and on failure, the right-hand sides are zero.
    fluctuates = (status == 0) & ~limit.absorbed
    slowest = numpy_for(fluctuates, system).where(
        fluctuates, limit.slowest, on_host(system.traits.rate_scale)
    )
    steady, whole = _SteadyState(system, x, fluctuates, slowest), None
    methods = system.methods
    by_adjoint = methods.corrections_by_adjoint if corrections else methods.variances_by_adjoint
    if covariance or not by_adjoint:
        found = _dense(steady, wanted, corrections=corrections)
        whole, variances, shifts, (autocorrelation, spectrum), solved = on_host(found)
    else:
        forms = _by_adjoint if is_traced(steady) else _adjoint_forms
        variances, shifts, solved = forms(steady, corrections=corrections)
        autocorrelation, spectrum, correlated = _correlations(steady, wanted)
        solved = first_failure(solved, correlated)
    return Fluctuations(
        ts=None,
        density=observed[0],
        susceptibility=variances[0],
        _density_correction=None if shifts is None else shifts[0],
        active_links=observed[1],
        active_links_variance=variances[1],
        _active_links_correction=None if shifts is None else shifts[1],
        state=problem.state(x),
        status=first_failure(status, solved),
        closure=problem.closure.name,
        _covariance=problem.matrix(whole) if covariance else None,
        lags=wanted.lags,
        _autocorrelation=autocorrelation,
        frequencies=wanted.frequencies,
        _spectrum=spectrum,
        **problem.result_fields(shares, by_group),
    )


def _confined(problem: Problem, origin: Origin) -> tuple[System, States | None]:
    """The system with what this start conserves, and the states that may be closed out."""
    system = problem.system()
    if len(problem.scheme.states) == 2:
        return system, None
    graph = problem.move_graph()
    reached = graph.reach(present_in(system, origin))
    parts = graph.parts(reached)
    if not is_traced(reached):  # a part that is empty needs nothing more than to be closed out
        filled = np.isin(parts, parts[reached])
        parts = np.unique(np.where(filled, parts, parts[reached][0]), return_inverse=True)[1]
    # The mean field is smooth where a state is empty. So there a state that cannot spread, and
    # that drains, is left open: its rate of entry then has a derivative, even at 0.
    drains = graph.possible(graph.every) @ graph.sources
    left_open = drains & ~graph.entered(graph.every) & system.methods.mean_field
    return conserving(system, parts, origin), ~left_open


@compiled_quickly
def _covectors(
    steady: _SteadyState, *, corrections: bool, differentiable: bool
) -> tuple[Array, Any]:
    """The AME's observables are linear, and its Hessians have low rank: these are their factors."""
    operator, gradients = steady.linearised()
    if not corrections:
        return gradients, None
    adjoints = jax.vmap(operator.solver(0.0, differentiable).solve_transposed)(gradients)
    slopes, partners = hessian_factors(steady.system.field, operator.x, adjoints)
    return gradients, jnp.concatenate([steady.fluctuates * slopes, *partners])


@compiled_quickly
def _start_adi(steady: _SteadyState, frequencies: Array | None, *covectors: Array) -> lyapunov.Adi:
    return lyapunov.start_adi(jnp.concatenate(covectors), steady.weights(), frequencies)


@compiled
def _adi(
    adi: lyapunov.Adi, until: Any, steady: _SteadyState, *, differentiable: bool
) -> lyapunov.Adi:
    operator = steady.linearised()[0]
    noise = steady.system.noise(operator.x)
    return lyapunov.continue_adi(
        adi, until, operator, noise.products, steady.slowest, differentiable
    )


def _finished_adi(
    steady: _SteadyState, frequencies: Array | None, *covectors: Array
) -> lyapunov.Adi:
    adi = _start_adi(steady, frequencies, *covectors)
    differentiable = is_traced((steady, frequencies, covectors))
    return in_slices("variances", 10 * adi.y.size, _adi, adi, steady, differentiable=differentiable)


def _correlations(steady: _SteadyState, wanted: Wanted) -> tuple[Array | None, Array | None, Array]:
    """The autocorrelation, the spectrum and a status, in O(M) for each lag and frequency."""
    (lags, frequencies), status = wanted, first_failure()
    if lags is None and frequencies is None:
        return None, None, status
    relaxing = _relaxing(steady)
    covectors = [on_host(relaxing.start)[None]]
    if lags is not None:
        later, status = relaxed(relaxing, lags)
        covectors.append(later)
    adi = _finished_adi(steady, frequencies, *covectors)
    return (
        None if lags is None else on_host(adi.total)[0, 1:],
        adi.responses and _spectrum(steady, adi.responses.z),
        first_failure(status, on_host(adi.status)),
    )


@compiled_quickly
def _relaxing(steady: _SteadyState) -> Relaxing:
    gradient = steady.linearised()[1][0]
    return Relaxing(steady.system, steady.x, steady.fluctuates, steady.weights(), gradient)


@compiled_quickly
def _spectrum(steady: _SteadyState, responses: Array) -> Array:
    noise = steady.system.noise(steady.linearised()[0].x)
    return jax.lax.map(lambda z: noise.variance(z.real) + noise.variance(z.imag), responses)


def _adjoint_forms(
    steady: _SteadyState, corrections: bool, apart: bool = False
) -> tuple[Any, Any, Any]:
    """The O(M) route: the variances, the corrections and a status."""
    differentiable = is_traced(steady)

    def products(*covectors: Array) -> tuple[Array, Array]:
        adi = _finished_adi(steady, None, *covectors)
        return on_host((adi.total, adi.status))

    gradients, factors = _covectors(steady, corrections=corrections, differentiable=differentiable)
    if not corrections:
        variances, status = products(gradients)
        return variances.diagonal(), None, status
    if apart:
        (variances, status), (mixed, other) = products(gradients), products(factors)
        status = first_failure(status, other)
    else:
        joint, status = products(gradients, factors)
        variances, mixed = joint[:2, :2], joint[2:, 2:]
    rank = len(factors) // 3
    return variances.diagonal(), mixed[:rank, rank:].reshape(rank, 2, rank).trace(0, 0, 2), status


@eqx.filter_custom_jvp
def _by_adjoint(steady: _SteadyState, *, corrections: bool) -> tuple[Array, Any, Array]:
    return _adjoint_forms(steady, corrections)


@_by_adjoint.def_jvp
def _differentiate_apart(primals: Any, tangents: Any, *, corrections: bool) -> Any:
    """Differentiate variances and corrections separately, so that a gradient pays for one only."""
    return eqx.filter_jvp(
        lambda steady: _adjoint_forms(steady, corrections, apart=True), primals, tangents
    )


@compiled
def _dense(
    steady: _SteadyState, wanted: Wanted, *, corrections: bool
) -> tuple[Array, Array, Any, tuple[Array | None, Array | None], Array]:
    system, (operator, gradients) = steady.system, steady.linearised()
    noise = steady.fluctuates * matrix_of(system.noise(operator.x).apply, system)
    # The unused entries must decay too, or the matrix would be singular.
    padding = jnp.diag(~system.space.mask.ravel() * system.traits.rate_scale)
    b = matrix_of(operator.apply, system) + padding
    covariance, status = lyapunov.dense_lyapunov(b, noise, steady.slowest)

    def shift(gradient: Array, weights: Array) -> Array:
        adjoint = operator.solver().solve_transposed(gradient)

        def scalar(y: Array) -> Array:
            return weights @ system.observe(y) + jnp.vdot(adjoint, system.drift(y))

        hessian = matrix_of(jax.linearize(jax.grad(scalar), operator.x)[1], system)
        return jnp.vdot(hessian, covariance) / 2

    flat = gradients.reshape(2, -1)
    shifts = jax.vmap(shift)(gradients, jnp.eye(2)) if corrections else None
    correlations = from_matrices(wanted, b, noise, covariance, flat[0])
    return covariance, ((flat @ covariance) * flat).sum(1), shifts, correlations, status
