"""Which states a start can lead to, what it conserves, and what it settles to."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxbin.analysis.limit import find_limit, with_derivatives
from jaxbin.analysis.start import Origin, placed
from jaxbin.closures.problem import BYTES_FOR_AN_ENTRY
from jaxbin.closures.space import Variables
from jaxbin.closures.surface import Sums, Surface
from jaxbin.closures.system import System
from jaxbin.core.checks import is_traced
from jaxbin.core.compilation import compiled_quickly, on_host, without_derivatives
from jaxbin.core.limits import require_device_memory
from jaxbin.core.status import Status, failure, first_failure
from jaxbin.models._move_graph import MoveGraph, States


def present_in(system: System, origin: Origin) -> States:
    """The states that a start has nodes in."""
    seeds, x, _ = on_host(without_derivatives(origin))
    values = system.shares(x) if x is not None else seeds
    assert values is not None
    return (values.reshape(len(values), -1) > 0).any(1)


def conserving(system: System, parts: np.ndarray, origin: Origin) -> System:
    """The system, held to the nodes and the links that a start gives each of these parts."""
    if not parts.any():
        return system
    space = dataclasses.replace(system.space, has_parts=True)
    require_device_memory(
        BYTES_FOR_AN_ENTRY * space.mask.size * len(parts) * space.block_height,
        "A linear solve for a model in which some shares never change",
        "Use closure='pa', or smaller degrees.",
    )
    system, sums = dataclasses.replace(system, space=space), space.conserved_by(parts)
    return system.on(Surface(conserved=sums._replace(totals=totals_of(system, sums, origin))))


@compiled_quickly
def totals_of(system: System, sums: Sums, origin: Origin) -> Array:
    """The value of each conserved sum at a start."""
    return sums.of(placed(system, origin)[0])


class Residents(NamedTuple):
    """A steady state, the states that are `absent` from it, and a status."""

    x: Variables
    absent: Bool[Array, " states"]
    status: Array


def settle(system: System, graph: MoveGraph, origin: Origin, max_steps: int) -> Residents:
    """What a start comes to, with its derivatives. No state enters that it cannot lead to."""
    present = present_in(system, origin)
    moving = graph.possible(present).any()
    if len(present) == 2 or not (is_traced(moving) or moving):
        x, status = on_host(_at_rest(system, origin))
        return Residents(x, ~present, status)
    limit = find_limit(system, origin, max_steps, closable=graph.every)
    assert limit.empty is not None
    x = limit.x
    if is_traced((system, origin)):
        x = system.space.pure(limit.shares.argmax())
        if is_traced(limit.absorbed) or not limit.absorbed:
            active = limit._replace(invadable=limit.invadable | limit.absorbed)
            x = jnp.where(limit.absorbed, x, with_derivatives(system, origin, active, max_steps))
    return Residents(x, limit.empty, limit.status)


@compiled_quickly
def _at_rest(system: System, origin: Origin) -> tuple[Variables, Array]:
    x, valid = placed(system, origin)
    return x, first_failure(
        failure(~system.traits.valid, Status.INVALID_MODEL), failure(~valid, Status.INVALID_INITIAL)
    )
