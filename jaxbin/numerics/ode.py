"""Adaptive integration on diffrax, with the caller's own measure of error."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxbin.core.status import Status, failure, first_failure
from jaxbin.core.watch import interrupted
from jaxbin.numerics.rosenbrock import ORDER
from jaxbin.numerics.runge_kutta import Tsit5

_CHECKPOINT_BYTES = 2**28


class Stepping(NamedTuple):
    """How steps are chosen. A step is kept if `error(y0, y1, estimate)` is at most 1."""

    error: Callable[[PyTree, PyTree, PyTree], Array]
    first: Any
    longest: Any = jnp.inf
    growth: Any = 10.0
    tidy: Callable[[PyTree], PyTree] = lambda y: y


def as_adjoint(adjoint: Any) -> diffrax.AbstractAdjoint | None:
    """A user's `adjoint`, checked."""
    if not (adjoint is None or isinstance(adjoint, diffrax.AbstractAdjoint)):
        raise TypeError(
            f"adjoint must be a diffrax adjoint, such as ForwardMode(), not {adjoint!r}."
        )
    return adjoint


def step_factor(error: Array, growth: Any, previous: Any = 1.0) -> Array:
    """By how much to scale the next step. The previous error damps oscillation when it is stiff."""
    error = jnp.where(jnp.isnan(error), jnp.inf, error)
    return jnp.clip(0.9 * error ** (-1 / ORDER) * previous**0.04, 0.2, growth)


class _Controller(diffrax.AbstractStepSizeController):
    stepping: Callable[[], Stepping] = eqx.field(static=True)
    remember: bool = eqx.field(static=True)

    def wrap(self, direction: Any) -> "_Controller":
        return self

    def init(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: Any,
        dt0: Any,
        args: Any,
        func: Any,
        error_order: Any,
    ) -> Any:
        t1 = jax.lax.stop_gradient(t0 + self.stepping().first)
        return t1, (jnp.ones((), float), jnp.int32(0))

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Any,
    ) -> Any:
        stepping, (previous, count) = self.stepping(), controller_state
        error = jax.lax.stop_gradient(stepping.error(y0, y1_candidate, y_error))
        keep = error <= 1
        factor = step_factor(error, stepping.growth, previous if self.remember else 1.0)
        dt = jax.lax.stop_gradient(jnp.minimum((t1 - t0) * factor, stepping.longest))
        start = jnp.where(keep, t1, t0)
        onward = jnp.where(interrupted(count), False, start + dt > start)
        result = diffrax.RESULTS.where(
            onward, diffrax.RESULTS.successful, diffrax.RESULTS.dt_min_reached
        )
        memory = jnp.where(keep, jnp.maximum(error, 1e-4), previous)
        return keep, start, start + dt, False, (memory, count + 1), result


class _Tidied(diffrax.AbstractSolver):
    solver: diffrax.AbstractSolver
    tidy: Callable[[PyTree], PyTree] = eqx.field(static=True)
    term_structure: ClassVar = diffrax.AbstractTerm

    @property
    def interpolation_cls(self) -> Any:  # type: ignore[override]
        return self.solver.interpolation_cls

    def init(self, *arguments: Any) -> Any:  # type: ignore[override]
        return self.solver.init(*arguments)

    def step(self, *arguments: Any) -> Any:  # type: ignore[override]
        y, *rest = self.solver.step(*arguments)
        return self.tidy(y), *rest

    def func(self, *arguments: Any) -> Any:  # type: ignore[override]
        return self.solver.func(*arguments)


def integrate(
    drift: Callable[[Any, PyTree], PyTree],
    y0: PyTree,
    duration: Array,
    saveat: diffrax.SaveAt,
    stepping: Stepping,
    max_steps: int,
    solver: diffrax.AbstractSolver | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
) -> tuple[Any, Array]:
    """Solve dy/dt = drift(t, y) from time 0, by Tsit5 unless told. Returns a status too."""
    if adjoint is None:
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(y0))
        adjoint = diffrax.RecursiveCheckpointAdjoint(min(max(_CHECKPOINT_BYTES // size, 8), 256))
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, args: drift(t, y)),
        _Tidied(Tsit5() if solver is None else solver, stepping.tidy),
        t0=0.0,
        t1=duration,
        dt0=None,
        y0=y0,
        saveat=saveat,
        stepsize_controller=_Controller(lambda: stepping, remember=solver is None),
        adjoint=adjoint,
        max_steps=max_steps,
        throw=False,
    )
    return solution, first_failure(
        failure(solution.result == diffrax.RESULTS.max_steps_reached, Status.MAX_STEPS),
        failure(solution.result != diffrax.RESULTS.successful, Status.DIVERGED),
    )
