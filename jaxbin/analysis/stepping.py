"""How the mean dynamics are integrated: error measure, step sizes and the choice of solver."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxbin.analysis.start import Start, first_step
from jaxbin.closures.dynamics import Dynamics, Problem, Variables, minority
from jaxbin.core import checks
from jaxbin.core.status import Status, failure, first_failure
from jaxbin.numerics.ode import Stepping, as_adjoint, integrate
from jaxbin.numerics.rosenbrock import Rosenbrock
from jaxbin.numerics.spectrum import power_iteration
from jaxbin.numerics.vectors import generic_vector

_STIFF_DEGREE = 60
_RARE_CLASS = 1e-3


class Settings(eqx.Module):
    """A user's options for the ODE solver."""

    tolerance: Array
    implicit: bool = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    adjoint: diffrax.AbstractAdjoint | None = None


def as_tolerance(tolerance: Any, double: float, single: float) -> Array:
    """A user's tolerance, or the default for the precision in use."""
    if tolerance is None:
        tolerance = checks.by_precision(double, single)
    return checks.number("tolerance", tolerance, checks.by_precision(1e-14, 1e-6), 0.1)


def as_settings(
    problem: Problem, tolerance: Any, max_steps: Any, solver: Any = "auto", adjoint: Any = None
) -> Settings:
    """Check the options. Hubs make the equations stiff, so they choose the implicit solver."""
    if checks.choice("solver", solver, ("auto", "explicit", "implicit")) == "auto":
        largest = problem.closure.compartments(problem.network._degrees).degrees[-1]
        implicit = bool(largest > _STIFF_DEGREE)
    else:
        implicit = solver == "implicit"
    max_steps = checks.integer("max_steps", 200_000 if max_steps is None else max_steps, 1)
    return Settings(as_tolerance(tolerance, 1e-8, 1e-5), implicit, max_steps, as_adjoint(adjoint))


def spectral_radius(dynamics: Dynamics, x: Variables, rounds: Any = 24) -> Array:
    """The fastest rate of relaxation at x."""
    x = jax.lax.stop_gradient(x)

    def apply(v: Array) -> Array:
        return jax.jvp(dynamics.drift, (x,), (v,))[1]

    start = generic_vector(x.shape) * jnp.abs(x).max(1, keepdims=True)
    return jnp.maximum(power_iteration(apply, start, rounds)[0], dynamics.pace)


def mean_stepping(dynamics: Dynamics, start: Start, tolerance: Array, implicit: bool) -> Stepping:
    """Steps whose summed error is below `tolerance` times the share of the rarer state."""
    x = jax.lax.stop_gradient(start.x)
    floor = minority(x)
    # An explicit method leaves noise at the size of the tolerance in the fastest cells, which
    # belong to rare hubs. Weighting rare classes up keeps that noise below their own size.
    # An implicit method damps its errors there, so its estimate is far above its true error.
    weights = 0.025 if implicit else 1 + dynamics.pattern.spread(_RARE_CLASS / dynamics.totals)

    def error(y0: Array, y1: Array, estimate: Array) -> Array:
        # A state that dies away is followed only down to `tolerance` times its share at the start.
        scale = jnp.maximum(jnp.abs(y1).sum(1), jax.lax.stop_gradient(start.shares)).min()
        return (weights * jnp.abs(estimate)).sum() / (tolerance * scale)

    # From a state at rest the error says nothing about the steps, but derivatives still move.
    resting = jnp.abs(dynamics.drift(x)).sum() < 1e-4 * dynamics.pace * floor
    longest: Any = jnp.inf
    if not implicit:
        radius = spectral_radius(dynamics, x, jnp.where(resting, 24, 0))
        longest = jnp.where(resting, jnp.minimum(1.5 / radius, 0.25 / dynamics.pace), jnp.inf)
    growth = jnp.where(resting, 1.2, 10.0)
    symmetrise = dynamics.symmetriser(x)

    def tidy(y: Array) -> Array:
        if implicit:  # a long step magnifies the rounding of the totals
            y *= dynamics.pattern.spread(dynamics.totals / dynamics.pattern.totals(y))
        return symmetrise(y)

    return Stepping(error, first_step(dynamics, start), longest, growth, tidy)


def evolve(
    dynamics: Dynamics, start: Start, duration: Array, saveat: diffrax.SaveAt, settings: Settings
) -> tuple[Any, Array]:
    """Integrate the mean dynamics. Returns the solution and its status."""
    solution, status = integrate(
        lambda t, x: dynamics.drift(x),
        start.x,
        duration,
        saveat,
        mean_stepping(dynamics, start, settings.tolerance, settings.implicit),
        settings.max_steps,
        Rosenbrock(dynamics.linearise) if settings.implicit else None,
        settings.adjoint,
    )
    return solution, first_failure(start.status, status)


def range_status(observed: Array, slack: float = 1e-3) -> Array:
    """A density or a share of links outside [0, 1] means that the closure has broken down."""
    return failure(~checks.in_range(observed, -slack, 1 + slack).all(), Status.DIVERGED)
