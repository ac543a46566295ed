"""What a number or a dict of shares means as `initial`."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxbin.core import checks
from jaxbin.models._parameters import check_range
from jaxbin.models._per_group import PerGroup, in_order_of
from jaxbin.models._scheme import Scheme
from jaxbin.networks.groups import Groups

Seeding = ArrayLike | PerGroup | Mapping[str, ArrayLike | PerGroup]


def seed_state(scheme: Scheme, argument: str, example: str) -> int:
    """The state that a bare number or list of nodes means, if it is not also that of the rest."""
    if scheme.seed == 0:
        raise ValueError(
            f"The rates count this model's first state, so it has no seed state, and {argument} "
            f"must be a dict by state, such as {{{scheme.states[1]!r}: {example}}}."
        )
    return scheme.seed


def initial_shares(
    scheme: Scheme, initial: Any, groups: Groups | None = None, dtype: Any = None
) -> Float[Array, "states *groups"]:
    """The share of each state, in each group if they differ.

    Traced shares go unchecked: a wrong one leaves a negative entry.
    """
    if scheme.is_named and isinstance(initial, Mapping):
        given = {
            scheme.position(state, "state in initial"): _share(f"initial[{state!r}]", share, groups)
            for state, share in initial.items()
        }
    else:
        given = {seed_state(scheme, "initial", "0.3"): _share("initial", initial, groups)}
    xp, slack = checks.numpy_for(given), checks.by_precision(1e-12, 1e-6)
    others = [given.get(state, np.float64(0)) for state in range(1, len(scheme.states))]
    rest = 1 - sum(others)
    if not checks.is_traced(given) and (total := np.max(sum(given.values()))) > 1 + slack:
        raise ValueError(f"The shares in initial add up to {total:g}, which is more than 1.")
    if 0 in given:
        message = (
            f"initial gives the share of the first state, {scheme.states[0]!r}, so its shares must "
            "add up to 1. Or leave that state out, and it takes the rest."
        )
        rest = checks.require(rest, abs(rest - given[0]) <= slack, message)
    # Shares that add up to 1 may overshoot it by rounding.
    overshoot = jax.lax.stop_gradient(rest) if checks.is_traced(rest) else rest
    rest -= xp.where((rest < 0) & (rest > -slack), overshoot, 0.0)
    return xp.stack(xp.broadcast_arrays(rest, *others)).astype(dtype or checks.float_dtype())


def _share(name: str, value: Any, groups: Groups | None) -> Any:
    if isinstance(value, PerGroup):
        if not checks.is_traced(value):
            check_range(name, value, 0, 1)
        return in_order_of(groups, value, name)
    value = checks.floats(name, value)
    return value if checks.is_traced(value) and not value.ndim else checks.number(name, value, 0, 1)
