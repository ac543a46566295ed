"""How small the rarer states are. Errors are measured against that, to follow a tiny seed."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxbin.closures.system import Shares, System, Variables, minority_of
from jaxbin.core.checks import by_precision


def smallest_seed() -> float:
    """A tiny share that replaces 0, so that gradients are one-sided limits."""
    return by_precision(1e-60, 1e-9)


def smallest_share(shares: Shares) -> Array:
    """The share of the rarest state that has been seeded."""
    return jnp.where(shares > smallest_seed(), shares, minority_of(shares)).min()


def error_by_state(
    system: System,
    errors: Variables,
    step: tuple[Variables, Variables],
    start: Shares,
    tolerance: Any,
) -> Any:
    """The largest error of one state in a step, over what is allowed. Two states need none.

    Among more, a seed can be tiny though the minority is not. A state counts as no rarer than the
    rarest at the `start`; but one that dwindles may return, and so keeps a few digits.
    """
    if system.states == 2:
        return 0.0
    before, after = (system.shares(jnp.abs(x)) for x in step)
    allowed = tolerance * jnp.maximum(after, jnp.maximum(start, smallest_share(start)))
    size = jnp.maximum(jnp.maximum(before, after), by_precision(1e-100, 1e-15))
    digits = jnp.minimum(1e3 * tolerance, 1e-3) * size
    return (system.shares(errors) / jnp.minimum(allowed, digits)).max()
