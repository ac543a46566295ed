"""The equations of the mean: their measure of error, their first step, and what a switch does."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from jaxbin.analysis.driver import Period, Piecewise, continued
from jaxbin.analysis.start import Start, at_switch, held_state, hold, symmetrised
from jaxbin.closures.rarity import minority_of, smallest_followed, without_remnants
from jaxbin.closures.space import Variables
from jaxbin.closures.system import System
from jaxbin.core.checks import by_precision
from jaxbin.core.compilation import compiled_quickly
from jaxbin.numerics.control import Scalar, Step
from jaxbin.numerics.integration import Run, start_run
from jaxbin.numerics.linearised import Linearised
from jaxbin.numerics.ode import Stepper
from jaxbin.numerics.patterns import Solver
from jaxbin.numerics.spectrum import power_iteration


class WithMean(Piecewise):
    """Equations whose state is the mean, or a tuple of the mean and what travels with it."""

    system: System
    start: Start
    tolerance: ArrayLike
    stepper: Stepper = eqx.field(static=True)
    for_derivatives: bool = eqx.field(static=True)

    @property
    def work(self) -> int:
        """The size of the largest array in one evaluation of the drift."""
        return self.system.work

    @abc.abstractmethod
    def first_run(self, y: PyTree) -> Run:
        """A run from y, in which the mean is that of the start."""

    def enter(self, run: Run, period: Period) -> tuple[Run, Self]:
        current = dataclasses.replace(
            self, system=self.system.with_rates(period.rates, period.traits)
        )
        run, start = _enter(run, current, period._replace(rates=None, traits=None))  # type: ignore[arg-type]
        return run, dataclasses.replace(current, start=start)

    def leave(self, run: Run, entered: Run, period: Period) -> Run:
        return run

    def _run_from(self, y: PyTree, relaxations: int) -> Run:
        """What travels with the mean relaxes at most so many times as fast as the mean does."""
        system, start, scale = self.system, self.start, self.system.traits.rate_scale
        longest = longest_step(system) if self.stepper is Stepper.ANCHORED else jnp.inf
        growth: ArrayLike = 10.0
        if self.for_derivatives:
            # From a state at rest the error is 0 for any step, but derivatives still change. So
            # there the step needs bounds of its own.
            x = jax.lax.stop_gradient(start.x)
            resting = jnp.abs(system.drift(x)).sum() < 1e-4 * scale * system.minority(x)
            growth = jnp.where(resting, 1.2, growth)
            if not self.stepper.is_fully_implicit:
                radius = spectral_radius(system, x, jnp.where(resting, 24, 0))
                stable = jnp.minimum(1.5 / radius, 0.25 / scale) / relaxations
                longest = jnp.where(resting, stable, longest)
        failed = start.status != 0
        return start_run(self, y, start.first_step, longest=longest, growth=growth, skip=failed)

    def _mean_error(self, step: Step) -> Scalar:
        """A step's summed error, over `tolerance` times the share of the rarer state."""
        system, start = self.system, self.start
        # An explicit method leaves noise at the size of the tolerance in the fastest cells, which
        # belong to rare hubs. Weighting rare classes up keeps that noise below their own size.
        # An implicit method damps its errors there, so its estimate is far above its true error.
        weights = system.space.error_weights() if self.stepper is Stepper.EXPLICIT else 0.025
        # Only an explicit step can be unstable in what the shares do not show.
        sizes = system.shares if self.stepper.is_fully_implicit else system.with_links
        errors = sizes(jnp.abs(weights * step.estimate))
        before, after = (system.shares(jnp.abs(x)) for x in (step.y0, step.y1))
        # A state that dies away is followed only down to `tolerance` times its share at the start.
        scale = minority_of(
            jnp.maximum(after, start.shares if start.floor is None else start.floor)
        )
        by_state = system.rarity.error_by_state(errors, before, after, start.shares, self.tolerance)
        error = jnp.maximum(errors.sum() / (self.tolerance * scale), by_state)
        if not self.stepper.is_fully_implicit:
            return error
        # But these steps would grow until it is noise, and then be unstable. So it keeps 3 digits.
        left = jnp.maximum(jnp.maximum(before, after), smallest_followed())
        return jnp.maximum(error, (errors / left).max() / jnp.maximum(self.tolerance, 1e-5))

    def _tidy_mean(self, x: Variables, dwindling: bool = False) -> Variables:
        """x without the rounding that would break its symmetry, or outlive a dwindling state.

        One of two states is followed as it is `dwindling` only if something needs its digits.
        """
        system, space, implicit = self.system, self.system.space, self.stepper.is_fully_implicit
        if implicit and not system.methods.signed:  # cells of both signs can average to anything
            x += jax.lax.stop_gradient(jnp.abs(x) - x)
        # A long implicit step magnifies the rounding of the totals.
        x = space.rescaled(x) if implicit else space.completed(x)
        if dwindling or self.start.floor is not None or (implicit and system.rarity.needs_floor):
            x = space.balancer(x)(x)
        if implicit:
            x = without_remnants(x, system.shares(jnp.abs(x)))
        return symmetrised(system, self.start, x)


class Mean(WithMean):
    """dx/dt = drift(x). It observes the whole state too, if it `keeps_states`."""

    keeps_states: bool = eqx.field(static=True, default=False)

    def first_state(self) -> Variables:
        """The state at time 0."""
        return self.start.x

    def first_run(self, y: Variables) -> Run:
        return self._run_from(y, 1)

    def drift(self, t: Scalar, y: Variables) -> Variables:
        return self.system.drift(y)

    def error(self, step: Step) -> Scalar:
        return self._mean_error(step)

    def tidy(self, y: Variables) -> Variables:
        return self._tidy_mean(y)

    def linearise(self, y: Variables) -> Linearised:
        system, empty = self.system, None
        if self.stepper is Stepper.ANCHORED:  # rounding must not bring an extinct state back
            x = jax.lax.stop_gradient(y)
            empty = (x == 0) & (system.drift(x) == 0) & (system.shares(jnp.abs(x)) == 0).any()
        accuracy = 1e-3 * jax.lax.stop_gradient(self.tolerance)
        refined = empty is not None
        return system.linearise(y)._replace(accuracy=accuracy, empty=empty, refined=refined)

    def local_solver(self, t: Scalar, y: Variables, h: Scalar) -> Callable[[Array], Array]:
        return local_solver(self.system, y, h).solve

    def observe(self, t: Scalar, y: Variables) -> tuple[Array | None, ...]:
        system, x = self.system, held_state(self.system, self.start, y, t == 0)
        kept = x if self.keeps_states else None
        return system.observe(x), system.shares(x), system.by_group(x), kept


@compiled_quickly
def _enter(run: Run, equations: WithMean, period: Period) -> tuple[Run, Start]:
    system, origin = equations.system, equations.start
    # While runs are stuck their tiny seed grows, for the sake of derivatives. Here it is set back.
    (x, *rest), structure = jax.tree.flatten(run.y)
    freed, minority = origin._replace(stuck=period.were_stuck & ~period.stuck), system.minority(x)
    x, rest = hold(freed, minority, x, origin.x), [hold(freed, minority, y, 0.0) for y in rest]
    start = at_switch(system, origin, x, period.were_stuck, period.more)._replace(
        stuck=period.stuck
    )
    y = jax.tree.unflatten(structure, [start.x, *rest])
    return continued(dataclasses.replace(equations, start=start).first_run(y), run), start


def longest_step(system: System) -> Array:
    """The longest anchored step whose rounding does no harm."""
    return by_precision(1e12, 1e5) / system.traits.rate_scale


def spectral_radius(system: System, x: Variables, rounds: ArrayLike = 24) -> Array:
    """The fastest rate of relaxation at x."""
    system, x = jax.lax.stop_gradient((system, x))

    def apply(v: Array) -> Array:
        return jax.jvp(system.drift, (x,), (v,))[1]

    # A rare state is probed in proportion to its share.
    sizes = jax.vjp(system.shares, x)[1](system.shares(jnp.abs(x)))[0]
    radius = power_iteration(apply, system.space.generic_vector() * sizes, rounds)[0]
    return jnp.maximum(radius, system.traits.rate_scale)


def local_solver(system: System, x: Variables, dt: Array) -> Solver:
    """The solver of 1 − dt·L, for the local part L of the Jacobian. It is linear in r alone."""
    solver = jax.lax.stop_gradient(system).linearise(x).local_solver(1 / dt)
    return solver._replace(
        solve=lambda r: solver.solve(r / dt),
        solve_transposed=lambda r: solver.solve_transposed(r / dt),
    )
