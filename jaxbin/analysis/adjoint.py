"""Variances in time with no matrix.

The gradient v of an observable at time t goes back to time 0 by dv/ds = Jᵀv, and its variance is
v(0)·C(0)·v(0) + ∫ v·G·v ds, along the stored mean path. A few times travel together, and share
the work that depends on the path alone.
"""

import dataclasses
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxbin.analysis.driver import Driver, Period, Piecewise, continued
from jaxbin.analysis.mean import local_solver
from jaxbin.analysis.path import Path
from jaxbin.analysis.start import RandomStart, is_linear, with_value
from jaxbin.analysis.stepping import StepLimits
from jaxbin.closures.noise import Noise
from jaxbin.closures.system import System
from jaxbin.core.checks import float_dtype, is_traced, numpy_for
from jaxbin.core.compilation import compiled_quickly, on_host, scan
from jaxbin.core.status import first_failure
from jaxbin.numerics.control import Scalar, Step
from jaxbin.numerics.derivatives import Derivatives
from jaxbin.numerics.integration import Run, Times, start_run
from jaxbin.numerics.ode import Stepper
from jaxbin.numerics.vectors import each

# The covectors, and the sums of their products with the noise.
Carried = tuple[Array, Array]

_TOGETHER = 4
_FIRST_STEP = 0.05  # of the typical time between flips
_MOST_STEPS_CROSSED = 8


class Backward(Piecewise):
    """The way back along the path from the time `late` to `early`, in the reversed time s."""

    system: System
    path: Path
    late: Scalar
    early: Scalar
    tolerance: ArrayLike
    stepper: Stepper = eqx.field(static=True)

    @property
    def work(self) -> int:
        """The size of the largest array in one evaluation of the drift."""
        return self.system.work

    def first_run(self, y: Carried, dt: ArrayLike, skip: ArrayLike) -> Run:
        """A run from y, whose first step is at most dt."""
        first = jnp.minimum(dt, _FIRST_STEP / self.system.traits.rate_scale)
        return start_run(self, y, first, skip=skip)

    def drift(self, t: Scalar, y: Carried) -> Carried:
        x = self.path.at(self.late - t)
        pull = jax.vjp(self.system.drift, x)[1]
        return jax.vmap(pull)(y[0])[0], _products(self.system.noise(x), *y)

    def implicit_slope(self, t: Scalar, base: Carried, h: Scalar, differentiable: bool) -> Carried:
        x = self.path.at(self.late - t)
        solver = self.system.linearise(x).solver(1 / h, differentiable)
        covectors = jax.vmap(solver.solve_transposed)(base[0] / h)
        return (covectors - base[0]) / h, _products(self.system.noise(x), covectors, base[1])

    def local_solver(self, t: Scalar, y: Carried, h: Scalar) -> Callable[[Carried], Carried]:
        x = jax.lax.stop_gradient(self.path.at(self.late - t))
        solve = local_solver(self.system, x, h).solve_transposed
        return lambda r: (jax.vmap(solve)(r[0]), r[1])

    def tidy(self, y: Carried) -> Carried:
        return y

    def error(self, step: Step) -> Scalar:
        path, explicit = self.path, self.stepper is Stepper.EXPLICIT
        present = jnp.abs(jax.vmap(path.at)(jnp.stack([self.late, self.early]))).sum(0)
        floor = self.system.minority(present)

        # An implicit step is stable, so its error matters only in cells that hold nodes. An
        # explicit one can blow up in any cell, so there all cells count.
        def sizes(covectors: Array) -> Array:
            if explicit:
                return jnp.abs(covectors).max((1, 2))
            return jnp.sqrt((present * covectors**2).sum((1, 2)) / floor)

        carried = (sizes(step.estimate[0]) / jnp.maximum(sizes(step.y1[0]), 1.0)).max()
        summed = jnp.abs(step.estimate[1]).max() / jnp.maximum(step.y1[1].max(), floor)
        # The implicit method's estimate is of a lower order, and far larger than its error.
        error = jnp.maximum(carried, summed) / ((10 if explicit else 100) * self.tolerance)
        if path.stepper is not Stepper.ANCHORED:
            return error
        # After a long rest, one step could pass over a whole epidemic and never see it.
        crossed = path.step_at(self.late - step.t0) - path.step_at(self.late - step.t1)
        return jnp.maximum(error, (crossed / _MOST_STEPS_CROSSED) ** 5)

    def enter(self, run: Run, period: Period) -> tuple[Run, Self]:
        assert period.first_step is not None
        current = dataclasses.replace(
            self,
            system=self.system.with_rates(period.rates, period.traits),
            path=dataclasses.replace(self.path, first=period.first_step),
            late=period.ends,
            early=period.begins,
        )
        return _enter(run, current, self.early, self.late), current

    def leave(self, run: Run, entered: Run, period: Period) -> Run:
        if not is_traced(period.stuck) and not period.stuck:
            return run
        return run._replace(y=_without_noise_if(period.stuck, self, entered, run.y))


@compiled_quickly
def _enter(run: Run, current: Backward, early: ArrayLike, late: ArrayLike) -> Run:
    met = (current.early < late) & (current.late >= early)
    return continued(current.first_run(run.y, run.control.dt, ~met), run)


@compiled_quickly
def _without_noise_if(stuck: Array, equations: Backward, entered: Run, after: Carried) -> Carried:
    """While runs are stuck the path is that of a tiny seed, which adds derivatives and no noise."""
    stuck, before = stuck & entered.running, entered.y[1]
    linear = is_linear(equations.system.minority(equations.path.at(equations.late)))
    covectors, sums = jax.tree.map(
        lambda a, b: jnp.where(linear | ~stuck, a, b), after, (0.0, before)
    )
    return covectors, jnp.where(stuck, with_value(sums, before), sums)


def _back_through(periods: Period | None, early: ArrayLike, late: ArrayLike) -> Period | None:
    """Each period's part of the interval, from the last. A time at a switch comes before it."""
    if periods is None:
        return None
    xp, begins, ends = numpy_for(periods, early, late), periods.begins, periods.ends
    met = np.flatnonzero((begins < late) & (ends >= early)) if xp is np else np.arange(len(ends))
    parts = periods._replace(
        begins=xp.where(begins < early, early, begins), ends=xp.where(ends < late, ends, late)
    )
    return jax.tree.map(lambda values: values[met[::-1] if len(met) else [0]], parts)


def variances(
    system: System,
    path: Path,
    periods: Period | None,
    seeding: RandomStart | None,
    times: Times,
    limits: StepLimits,
    status: ArrayLike,
    *,
    stepper: Stepper,
    between_times: bool,
    derivatives: Derivatives,
) -> tuple[Array, Array | None, Array]:
    """The variances of density and active links, the density's autocovariance, and a status.

    `stepper` is the one that suits the mean.
    """
    size, count = len(times.ts), int(times.count)  # type: ignore[arg-type]
    together = size if between_times else min(_TOGETHER, size)
    xp, slots = numpy_for(times), np.arange(count) % together
    late = times.ts[:count][::-1]
    # Within a batch, each time is integrated back to the next earlier one, where that time's
    # gradient joins. The earliest of the batch takes them all back to 0.
    early = xp.where(slots == together - 1, 0.0, xp.pad(late[1:], (0, 1))).astype(late.dtype)
    stepper = Stepper.SDIRK if stepper.is_fully_implicit else stepper
    work = 2 * together * system.work * (1 if stepper is Stepper.EXPLICIT else 5)
    driver = Driver("variances", work, limits.max_steps, derivatives)
    stuck = periods and periods.stuck[0]

    def interval(carry: PyTree, item: PyTree) -> PyTree:
        slot, late, early = item
        equations = Backward(system, path, late, early, limits.tolerance, stepper)
        run = _join(equations, slot, *carry)
        run = driver.follow(run, equations, (early, late), _back_through(periods, early, late))[0]
        totals = None if between_times else _totals(system, run.y, seeding, stuck)
        return (run.y, run.control.dt, run.status), totals

    state = jax.tree.leaves(path.steps.values)[0].shape[-2:]
    covectors = np.zeros((2 * together, *state), float_dtype())
    sums = np.zeros((2 * together,) * (1 + between_times), float_dtype())
    carry = ((covectors, sums), np.array(np.inf, float_dtype()), status)
    inputs = (system, path, periods, seeding, limits)
    (y, _, status), totals = scan(interval, carry, (slots, late, early), inputs)
    order = np.maximum(count - 1 - np.arange(size), 0)
    if between_times:
        whole = on_host(_totals(system, y, seeding, stuck))
        between = whole[::2, ::2][order[:, None], order]
        return whole.diagonal().reshape(-1, 2)[order], between, status  # type: ignore[return-value]
    finished = np.minimum(order - order % together + together - 1, count - 1)
    return totals.reshape(count, together, 2)[finished, order % together], None, status  # type: ignore[return-value]


@compiled_quickly
def _join(equations: Backward, slot: Array, y: Carried, dt: Array, status: Array) -> Run:
    """A run from the time `late`, whose gradients join at `slot`. Slot 0 starts afresh."""
    covectors, sums = jax.tree.map(lambda values: jnp.where(slot == 0, 0.0, values), y)
    system, x = equations.system, equations.path.at(equations.late)
    gradients = system.space.mask * jax.jacrev(system.observe)(x)
    covectors = jax.lax.dynamic_update_slice_in_dim(covectors, gradients, 2 * slot, 0)
    run = equations.first_run((covectors, sums), dt, status != 0)
    return run._replace(control=run.control._replace(status=first_failure(status)))


def _products(noise: Noise, covectors: Array, like: Array) -> Array:
    if like.ndim == 2:
        return noise.products(covectors)
    return each(noise.variance, covectors, noise.work)


@compiled_quickly
def _totals(system: System, y: Carried, seeding: RandomStart | None, stuck: Array | None) -> Array:
    covectors, sums = y
    if seeding is None:
        return sums
    seeded = _products(system.seeding_noise(*seeding), covectors, sums)
    return sums + (seeded if stuck is None else jnp.where(stuck, with_value(seeded, 0.0), seeded))
