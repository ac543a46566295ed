"""Stochastic equations in fixed steps, on diffrax."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxbin.core.watch import interrupted

Step = Callable[[PyTree, Array, PRNGKeyArray], PyTree]

_CHECKPOINTS = 64


class _KeyedSteps(diffrax.AbstractSolver):
    """A solver on a clock that counts steps. The noise of step n depends on n and the key alone.

    That makes a path independent of the output times, and lets reverse mode replay it from
    checkpoints, without the logarithmic cost of a Brownian tree.
    """

    advance: Callable[[PyTree, Array], PyTree] = eqx.field(static=True)
    progress: Callable[[Array], Array] = eqx.field(static=True)
    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Array:
        return jnp.uint32(0)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        y1 = self.advance(y0, solver_state)
        stop = jnp.asarray(interrupted(solver_state, self.progress(t0)))
        result = diffrax.RESULTS.where(
            stop, diffrax.RESULTS.max_steps_reached, diffrax.RESULTS.successful
        )
        return y1, None, {"y0": y0, "y1": y1}, solver_state + 1, result

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)


def euler_maruyama(
    step: Step,
    y0: PyTree,
    ts: Float[Array, " times"],
    dt: Any,
    key: PRNGKeyArray,
    observe: Callable[[PyTree], PyTree],
    max_steps: int | None = None,
) -> tuple[PyTree, Bool[Array, ""]]:
    """Iterate `y = step(y, dt, key)` from time 0, with a fresh key for each step.

    Returns `observe(y)` at `ts`, and whether `max_steps` sufficed. Between steps y is interpolated
    linearly. Memory does not grow with the number of steps, under `grad` either.
    """
    dt = jax.lax.stop_gradient(dt)
    clock = ts / dt
    end = jnp.floor(jax.lax.stop_gradient(clock[-1])) + 1
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, args: y),  # diffrax wants a term; the step is the equation
        _KeyedSteps(lambda y, n: step(y, dt, jax.random.fold_in(key, n)), lambda t: t / end),
        t0=0.0,
        t1=end,
        dt0=1.0,
        y0=y0,
        saveat=diffrax.SaveAt(ts=clock, fn=lambda t, y, args: observe(y)),
        adjoint=diffrax.RecursiveCheckpointAdjoint(_CHECKPOINTS),
        max_steps=max_steps,
        throw=False,
    )
    return solution.ys, solution.result == diffrax.RESULTS.successful
