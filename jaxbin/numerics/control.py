"""A step size controller for diffrax that takes the equations' own measure of error.

diffrax's `PIDController` scales each entry's error by that entry. A share of 10⁻⁶⁰ that will grow
must be followed as closely as one of a half, but not each of its thousands of cells.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxbin.core.status import Status, failure, first_failure

Scalar = Float[Array, ""]

_ORDER = 5


class Step(NamedTuple):
    """A step from y0 at the time t0 to y1 at t1, with the solver's `estimate` of its error."""

    t0: Scalar
    t1: Scalar
    y0: PyTree
    y1: PyTree
    estimate: PyTree


class Control(NamedTuple):
    """The controller's state. The next step is `dt`, at most `growth` times the last."""

    t: Scalar
    dt: Scalar
    longest: Scalar
    growth: Scalar
    last_error: Scalar
    steps: Int[Array, ""]
    running: Bool[Array, ""]
    status: Int[Array, ""]


class Controlled(Protocol):
    def error(self, step: Step) -> Scalar:
        """The error of a step, over what is allowed."""

    def at_rest(self, y: PyTree) -> Bool[Array, ""]:
        """Whether a run without an end may stop."""


class Controller(diffrax.AbstractStepSizeController):
    """It steps to the time `end`, or without one to a step past rest. It pauses at step `until`.

    With `damping`, the last error counts too, which calms an explicit solver's steps at their limit
    of stability.
    """

    first: Control
    end: Scalar | None
    max_steps: ArrayLike
    until: ArrayLike
    damping: float

    def wrap(self, direction: ArrayLike) -> "Controller":
        return self

    def init(
        self,
        terms: PyTree,
        t0: ArrayLike,
        t1: ArrayLike,
        y0: PyTree,
        dt0: None,
        args: Controlled,
        func: Callable[..., PyTree],
        error_order: ArrayLike | None,
    ) -> tuple[Scalar, Control]:
        return self._next_time(self.first), self.first

    def adapt_step_size(  # type: ignore[override]
        self,
        t0: Scalar,
        t1: Scalar,
        y0: PyTree,
        y1_candidate: PyTree,
        args: Controlled,
        y_error: PyTree,
        error_order: ArrayLike,
        controller_state: Control,
    ) -> tuple[Array, Scalar, Scalar, bool, Control, diffrax.RESULTS]:
        step = Step(t0, t1, y0, y1_candidate, y_error)
        controller, *judged = jax.tree.map(_constant, (self, step, args, controller_state))
        keep, control = controller._judge(*judged)
        return keep, control.t, self._next_time(control), False, control, self.result(control)

    def result(self, control: Control) -> diffrax.RESULTS:
        """What tells diffrax to go on, or to stop."""
        going = control.running & (control.steps < self.until)
        return diffrax.RESULTS.where(
            going, diffrax.RESULTS.successful, diffrax.RESULTS.event_occurred
        )

    def _next_time(self, control: Control) -> Scalar:
        t = jax.lax.stop_gradient(control.t + control.dt)
        return t if self.end is None else jnp.where(t >= self.end, self.end, t)

    @eqx.filter_jit  # diffrax traces a step three times
    def _judge(self, step: Step, equations: Controlled, before: Control) -> tuple[Array, Control]:
        error = equations.error(step)
        error = jnp.where(jnp.isnan(error), jnp.inf, error)
        keep = error <= 1
        factor = 0.9 * error ** (-1 / _ORDER) * before.last_error**self.damping
        dt = (step.t1 - step.t0) * jnp.clip(factor, 0.2, before.growth)
        dt = jnp.minimum(dt, before.longest)
        if self.end is None:  # time does not matter, and its rounding must not bound the steps
            t, finished = before.t, equations.at_rest(step.y0)
        else:
            t, finished = jnp.where(keep, step.t1, step.t0), keep & (step.t1 >= self.end)
            dt = jnp.where(finished, before.dt, dt)  # the last step was cut short
        status = first_failure(
            failure(~finished & (before.steps + 1 >= self.max_steps), Status.MAX_STEPS),
            failure(~finished & ~(t + dt > t), Status.DIVERGED),
        )
        return keep, before._replace(
            t=t,
            dt=dt,
            last_error=jnp.where(keep, jnp.maximum(error, 1e-4), before.last_error),
            steps=before.steps + 1,
            running=~finished & (status == 0),
            status=status,
        )


def _constant(leaf: object) -> object:
    return jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf
