"""The stationary autocorrelation of an observable, and its spectrum.

With the gradient c of the observable, B = −∂Φ/∂x, the noise G and the covariance C:

    autocorrelation(τ) = g(τ)·C·c,  where dg/dτ = −Bᵀg and g(0) = c
    spectrum(ω) = zᴴ·G·z,           where (Bᵀ + iω)·z = c
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbin.analysis.driver import Driver
from jaxbin.analysis.limit import linearise_if
from jaxbin.closures.space import Variables
from jaxbin.closures.system import System
from jaxbin.core import checks
from jaxbin.core.compilation import compiled_quickly, on_host
from jaxbin.core.types import Numbers
from jaxbin.numerics.averages import Average, ratio
from jaxbin.numerics.control import Scalar, Step
from jaxbin.numerics.derivatives import derivatives_of
from jaxbin.numerics.integration import Run, Times, start_run, with_samples
from jaxbin.numerics.linearised import Linearised
from jaxbin.numerics.ode import ODE, Stepper
from jaxbin.numerics.patterns import Solver

_MAX_STEPS = 2**14


class Wanted(NamedTuple):
    """The lags and the angular frequencies that a user asked for, if any."""

    lags: Float[Array, " lags"] | None = None
    frequencies: Float[Array, " frequencies"] | None = None


def as_wanted(lags: Numbers | None, frequencies: Numbers | None) -> Wanted:
    """Check a user's `lags` and `frequencies`."""

    def checked(name: str, given: Numbers) -> Array:
        values = checks.floats(name, given)
        if values.ndim != 1 or not values.size:
            raise ValueError(
                f"{name} must be a non-empty list of numbers, such as np.linspace(0, 5, 51), not "
                f"an array of shape {values.shape}."
            )
        finite = checks.in_range(values, -np.inf, np.inf)
        return checks.require(values, finite, f"{name} must be finite.").astype(
            checks.float_dtype()
        )

    pairs = (("lags", lags), ("frequencies", frequencies))
    return Wanted(*(None if given is None else checked(name, given) for name, given in pairs))


def from_matrices(
    wanted: Wanted, b: Array, noise: Array, covariance: Array, c: Array
) -> tuple[Array | None, Array | None]:
    """The autocorrelation and the spectrum, where the matrices have been formed."""

    def at_lag(lag: Array) -> Array:
        return c @ jax.scipy.linalg.expm(-jnp.abs(lag) * b, max_squarings=64) @ (covariance @ c)

    def at_frequency(frequency: Array) -> Array:
        z = jnp.linalg.solve(b.T + 1j * frequency * jnp.eye(len(b)), c + 0j)
        return z.real @ noise @ z.real + z.imag @ noise @ z.imag

    lags, frequencies = wanted
    return (
        None if lags is None else jax.lax.map(at_lag, lags),
        None if frequencies is None else jax.lax.map(at_frequency, frequencies),
    )


class _Transposed(NamedTuple):
    """The linear field −Bᵀg, with what a Rosenbrock step asks of a `Linearised`."""

    operator: Linearised
    empty: None = None

    def field(self, g: Variables, average: Average) -> Variables:
        return jax.vjp(self.operator.residual, self.operator.x)[1](g)[0]

    def factoriser(self, anchored: bool) -> tuple[Callable[[Array], Solver], Array]:
        factorise, fastest = self.operator.factoriser(anchored)
        return lambda shift: _swapped(factorise(shift)), fastest

    def differentiable(self, solver: Solver, shift: Array) -> Solver:
        return _swapped(self.operator.differentiable(_swapped(solver), shift))


def _swapped(solver: Solver) -> Solver:
    return Solver(solver.solve_transposed, solver.solve, solver.sign)


class Relaxing(ODE):
    """dg/dτ = −Bᵀg at the steady state x, if it `fluctuates`. g is measured with `weights`."""

    system: System
    x: Variables
    fluctuates: Array
    weights: Array
    start: Variables
    stepper: ClassVar[Stepper] = Stepper.ANCHORED

    @property
    def work(self) -> int:
        """The size of the largest array in one evaluation of the drift."""
        return self.system.work

    def linearise(self, g: Variables) -> _Transposed:
        return _Transposed(linearise_if(self.fluctuates, self.system, self.x))

    def drift(self, t: Scalar, g: Variables) -> Variables:
        return self.linearise(g).field(g, ratio)

    def tidy(self, g: Variables) -> Variables:
        return g

    def error(self, step: Step) -> Scalar:
        error, now, first = (
            jnp.sqrt((self.weights * g**2).sum()) for g in (step.estimate, step.y1, self.start)
        )
        return ratio(error, checks.by_precision(1e-8, 1e-4) * (now + 1e-3 * first))

    def observe(self, t: Scalar, g: Variables) -> Variables:
        return g


def relaxed(equations: Relaxing, lags: Array) -> tuple[Float[Array, "lags *variables"], Array]:
    """g at each lag, and a status."""
    xp = checks.numpy_for(lags)
    order = xp.argsort(abs(lags))
    times = Times(abs(lags)[order], np.int32(len(lags)))
    derivatives = derivatives_of((equations, lags), _MAX_STEPS)
    driver = Driver("autocorrelation", 30 * equations.work, np.int32(_MAX_STEPS), derivatives)
    run = on_host(driver.advance(_first_run(equations, times), equations, (0.0, times.ts[-1])))
    return run.samples.values[xp.argsort(order)], run.status


@compiled_quickly
def _first_run(equations: Relaxing, times: Times) -> Run:
    first = 1e-3 / equations.system.traits.rate_scale
    return with_samples(start_run(equations, equations.start, first), equations, times)
