"""Follow a flow until it comes to rest."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxbin.core.watch import interrupted
from jaxbin.numerics.linearised import Linearised
from jaxbin.numerics.ode import Stepping, step_factor
from jaxbin.numerics.rosenbrock import rosenbrock_step


class Flow(NamedTuple):
    """Where the flow has got to."""

    x: Array
    dt: Array
    steps: Array
    settled: Array
    stopped: Array


def settle(
    linearise: Callable[[Array], Linearised],
    x: Array,
    stepping: Stepping,
    at_rest: Callable[[Array], Array],
    max_steps: int,
    skip: Any = False,
    differentiable: bool = False,
) -> Flow:
    """Take implicit steps under error control until `at_rest`, and then one more.

    Near a stable root the steps grow without bound and become Newton's, so the last one polishes.
    """

    def moving(flow: Flow) -> Array:
        stuck = (flow.steps >= max_steps) | ~(flow.dt > 1e-20 * stepping.first)
        return ~(flow.settled | flow.stopped | stuck)

    def advance(flow: Flow) -> Flow:
        step = rosenbrock_step(linearise(flow.x), flow.dt, differentiable, anchored=True)
        error = jax.lax.stop_gradient(stepping.error(flow.x, step.y, step.error))
        dt = jnp.minimum(flow.dt * step_factor(error, stepping.growth), stepping.longest)
        x = jnp.where(error <= 1, stepping.tidy(step.y), flow.x)
        settled = at_rest(jax.lax.stop_gradient(flow.x))
        return Flow(x, dt, flow.steps + 1, settled, flow.stopped | interrupted(flow.steps))

    first = jax.lax.stop_gradient(stepping.first)
    start = Flow(x, first, jnp.int32(0), jnp.asarray(skip), jnp.array(False))
    if differentiable:
        base = max(2, int(max_steps**0.5 + 0.999))
        return eqxi.while_loop(moving, advance, start, max_steps=base**2, kind="bounded", base=base)
    return jax.lax.while_loop(moving, advance, start)
