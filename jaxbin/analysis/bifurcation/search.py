"""The search for a transition of a known kind, as one program that `jit` and `vmap` can trace."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxbin.analysis.bifurcation.arclength import (
    MAX_ATTEMPTS,
    RESOLUTION,
    advance,
    guess_between,
    start_branch,
)
from jaxbin.analysis.bifurcation.branches import DEFAULT_STARTS
from jaxbin.analysis.bifurcation.family import Family
from jaxbin.analysis.bifurcation.locate import Root, Target, converge
from jaxbin.analysis.limit import find_limit
from jaxbin.analysis.start import Origin
from jaxbin.core.compilation import compiled
from jaxbin.core.status import Status, failure, first_failure

_FINE = RESOLUTION / 64  # there is no second try here, so Newton's method must start close


@compiled
def search(
    family: Family, origin: Origin | None, wanted: Any, target: Target
) -> tuple[Root, Array]:
    """The point where the target's event happens, and a status.

    It walks in from both ends of the bracket. With an `origin` it keeps the point nearest to the
    density `wanted`; without, all the points that it meets must be at one value.
    """

    def step(carry: Any) -> Any:
        attempts, before, (best, distance, low, high, others) = carry
        after = advance(family, before, False)[0]
        # A change of sign among states that are unstable or frozen is no transition.
        event = after.event * ((before.sign > 0) | (after.sign > 0))
        guess, match = guess_between(before, after), event == target.event
        gap = jnp.where(match, jnp.abs(after.observed[0] - wanted), jnp.inf)
        best = jax.tree.map(lambda new, old: jnp.where(gap < distance, new, old), guess, best)
        margin = RESOLUTION * after.unit
        low = jnp.where(match, jnp.minimum(low, guess[1] + margin), low)
        high = jnp.where(match, jnp.maximum(high, guess[1] - margin), high)
        # The branch is unstable past a crossing, and may freeze, where rounding fakes more of them.
        unstable = match & (after.sign < 0) & (after.dp * before.dp > 0)
        after = after._replace(finished=after.finished | unstable)
        return (
            attempts + 1,
            after,
            (best, jnp.minimum(gap, distance), low, high, others | (event > 0)),
        )

    def walk(seen: Any, index: Array) -> tuple[Any, Array]:
        end, start = family.bracket[index % 2], jnp.array(DEFAULT_STARTS)[index // 2]
        limit = find_limit(family.near(end).system, origin or family.seeded(start))
        position = start_branch(family, limit.x, end, 0 * limit.x, 1 - 2 * (index % 2))
        position = position._replace(
            resolution=0 * position.resolution + _FINE,
            finished=(limit.status != 0) | ~limit.isolated,
        )
        seen = jax.lax.while_loop(
            lambda c: ~c[1].finished & (c[0] < MAX_ATTEMPTS), step, (0, position, seen)
        )[2]
        return seen, limit.status

    far = jnp.full((), jnp.inf, float)
    nothing = ((family.middle.space.mixed(), family.bracket.mean()), far, far, -far, False)
    (best, distance, low, high, others), statuses = jax.lax.scan(
        walk, nothing, jnp.arange(2 if origin else 2 * len(DEFAULT_STARTS))
    )
    bad_input = (statuses == Status.INVALID_MODEL) | (statuses == Status.INVALID_INITIAL)
    return converge(family, best, target)[0], first_failure(
        (bad_input * statuses).max(),
        failure(jnp.isinf(distance) & others, Status.WRONG_KIND),
        failure(jnp.isinf(distance), Status.NO_TRANSITION),
        failure((origin is None) & (high > low), Status.SEVERAL_TRANSITIONS),
    )
