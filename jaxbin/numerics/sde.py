"""Stochastic equations in fixed steps, on a clock that counts them.

The noise of step n depends on n and the key alone. That makes a path independent of the output
times, and lets reverse mode replay it from checkpoints, without the logarithmic cost of a Brownian
tree.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxbin.core.compilation import ALL_STEPS
from jaxbin.numerics.loops import Loop
from jaxbin.numerics.ode import Run, Step, empty_records, integrate, save_at, start_run

CHECKPOINTED = Loop("checkpointed", checkpoints=64)


def start_steps(
    y: PyTree, times: int, observe: Callable[[PyTree], PyTree], skip: Any = False
) -> Run:
    """A run from y, with room for `observe(y)` at so many times."""
    records = empty_records(times, observe, y)
    return start_run(y, 1, explicit=False, longest=1, records=records, skip=skip)


def take_steps(
    run: Run,
    step: Callable[[PyTree, Array], PyTree],
    clock: Float[Array, " times"],
    observe: Callable[[PyTree], PyTree],
    loop: Loop,
    *,
    count: Any = None,
    max_steps: Any = ALL_STEPS,
    until: Any = None,
) -> Run:
    """Iterate `y = step(y, n)`, and record `observe(y)` at the first `count` times on the `clock`.

    Between steps y is interpolated linearly.
    """

    def method(t: Array, y0: PyTree, _: None, dt: Array) -> Step:
        y1 = step(y0, t.astype(jnp.uint32))
        return Step(y1, None, None, lambda s: jax.tree.map(lambda a, b: a + s * (b - a), y0, y1))

    count = len(clock) if count is None else count
    save = save_at(clock, count, lambda t, y: observe(y), loop)
    end = jnp.floor(jax.lax.stop_gradient(clock[-1])) + 1
    limits = {"max_steps": max_steps, "until": until}
    return integrate(run, method, lambda *_: jnp.zeros(()), end, loop=loop, save=save, **limits)


def euler_maruyama(
    step: Callable[[PyTree, Array, PRNGKeyArray], PyTree],
    y0: PyTree,
    ts: Float[Array, " times"],
    dt: Any,
    key: PRNGKeyArray,
    observe: Callable[[PyTree], PyTree],
    max_steps: int | None = None,
) -> tuple[PyTree, Bool[Array, ""]]:
    """`observe(y)` at `ts` as `y = step(y, dt, key)` goes on, and whether `max_steps` sufficed."""
    dt = jax.lax.stop_gradient(dt)
    run = take_steps(
        start_steps(y0, len(ts), observe),
        lambda y, n: step(y, dt, jax.random.fold_in(key, n)),
        ts / dt,
        observe,
        CHECKPOINTED,
        max_steps=max_steps or ALL_STEPS,
    )
    return run.records, run.status == 0
