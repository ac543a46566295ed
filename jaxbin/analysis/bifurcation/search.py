"""The search for a transition of a known kind, as one program that `jit` and `vmap` can trace."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxbin.analysis.bifurcation.family import Family
from jaxbin.analysis.bifurcation.locate import Point, converge
from jaxbin.analysis.bifurcation.walk import MAX_ATTEMPTS, RESOLUTION, advance, beside, set_out
from jaxbin.analysis.limit import find_limit
from jaxbin.core.compilation import compiled
from jaxbin.core.status import Status, failure, first_failure

DEFAULT_STARTS = (0.99, 0.01)


@compiled(Family.work)
def search(family: Family, initial: Any, event: Any) -> tuple[Point, Array]:
    """The point where `event` happens, and a status.

    It walks in from both ends of the bracket. With `initial` it keeps the point nearest to that in
    density; without, all the points that it meets must be one.
    """
    wanted = 0.5 if initial is None else getattr(initial, "density", initial)
    count = len(DEFAULT_STARTS) if initial is None else 1
    shape = (2, family.problem.closure.cells(family.problem.network._degrees).count)

    def step(carry: Any) -> Any:
        attempts, before, (best, distance, low, high, others) = carry
        after = advance(family, before, False)[0]
        guess, match = beside(before, after), after.event == event
        gap = jnp.where(match, jnp.abs(guess[0][1].sum() - wanted), jnp.inf)
        best = jax.tree.map(lambda new, old: jnp.where(gap < distance, new, old), guess, best)
        low = jnp.where(match, jnp.minimum(low, guess[1]), low)
        high = jnp.where(match, jnp.maximum(high, guess[1]), high)
        return (
            attempts + 1,
            after,
            (best, jnp.minimum(gap, distance), low, high, others | (after.event > 0)),
        )

    def walk(seen: Any, index: Array) -> tuple[Any, Array]:
        end = index % 2
        start = jnp.array(DEFAULT_STARTS)[index // 2] if initial is None else initial
        limit = find_limit(family.at(family.bracket[end]), start)
        walker = set_out(limit.x, family.bracket[end], 0 * limit.x, 1 - 2 * end)
        walker = walker._replace(finished=(limit.status != 0) | ~limit.isolated)
        seen = jax.lax.while_loop(
            lambda c: ~c[1].finished & (c[0] < MAX_ATTEMPTS), step, (0, walker, seen)
        )[2]
        return seen, limit.status

    far = jnp.full((), jnp.inf, float)
    nothing = (
        (jnp.full(shape, 0.5 / shape[1], float), family.bracket.mean()),
        far,
        far,
        -far,
        False,
    )
    (best, distance, low, high, others), statuses = jax.lax.scan(
        walk, nothing, jnp.arange(2 * count)
    )
    bad_input = (statuses == Status.INVALID_MODEL) | (statuses == Status.INVALID_INITIAL)
    several = (initial is None) & (high - low > 2 * RESOLUTION * family.width)
    return converge(family, best, event), first_failure(
        (bad_input * statuses).max(),
        failure(jnp.isinf(distance) & others, Status.WRONG_KIND),
        failure(jnp.isinf(distance), Status.NO_TRANSITION),
        failure(several, Status.SEVERAL_TRANSITIONS),
    )
