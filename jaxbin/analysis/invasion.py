"""Whether a rare strain, opinion or epidemic spreads."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbin.analysis.growth import grow, seed_among
from jaxbin.analysis.limit import MAX_STEPS
from jaxbin.analysis.residents import present_in, settle
from jaxbin.analysis.start import Initial, Origin, as_origin, with_value
from jaxbin.analysis.stepping import as_max_steps
from jaxbin.closures.moments import Moments
from jaxbin.closures.posing import make_problem
from jaxbin.closures.state import State
from jaxbin.core import checks
from jaxbin.core.failure import reports_failure
from jaxbin.core.result import Result
from jaxbin.core.status import first_failure
from jaxbin.core.support import Call
from jaxbin.models._base import Model
from jaxbin.models._move_graph import MoveGraph, States
from jaxbin.models._scheme import Scheme
from jaxbin.networks.degrees import Network


class Invasion(Result):
    """What `invasion` returns: how a few nodes in the invading states fare among the rest.

    Attributes:
        growth_rate: Their share changes as exp(`growth_rate`·t), for as long as it is tiny.
        reproduction_number: The mean number of cases that a typical early case causes. It is None
            if a node can be infected twice; under `jit` and `vmap`, which cannot know that, NaN.
        state: The `State` of the residents, before the invaders come.
        status: 0, or the `Status` of a failure if you passed `throw=False`.
        closure: The name of the closure.
    """

    growth_rate: Float[Array, ""]
    reproduction_number: Float[Array, ""] | None
    state: State
    status: Int[Array, ""]
    closure: str = eqx.field(static=True, repr=False)


@reports_failure
def invasion(
    model: Model,
    network: Network,
    *,
    initial: Initial | None = None,
    invading: int | str | Sequence[str] | None = None,
    closure: str | Moments | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Invasion:
    """Find how fast a rare strain, opinion or epidemic grows, in whatever the rest settle to.

    The invading states must be closed out: while no node is in them, none enters them. The growth
    rate is 0 at their threshold, which `critical_point` finds.

    It works under `jax.jit`, `jax.vmap` and both modes of autodiff.

    Args:
        model: A model from `jaxbin.models`, or your own.
        network: A `Degrees`, `Groups`, `Links`, or a graph, of which only the degrees are used.
        initial: The start of the residents, in any form that `solve` takes, and without invaders.
            By default every node is in the first state that does not invade.
        invading: A state, or a tuple of them. By default it is state 1, or the seed state. The
            states that lead to these invade with them, as E does with I.
        closure: The approximation. From the most accurate to the crudest: "full", "ame" (the
            default), `Moments(order)`, "pa", "hmf" or "mf". `Groups` take only the first two.
            `Links` take "pa", their default, and "mf", which there follow every node.
        max_steps: The most steps to take for the residents, and for the invaders; 4,096 by default.
        throw: Whether a failure raises `SolverError`. If False, the result holds NaN and its
            `status` says why.

    Returns:
        An `Invasion`, with the `growth_rate` and the `reproduction_number`.

    Example:
        An epidemic among nodes of which a fifth are immune:

        >>> import jaxbin as jb
        >>> seir, net = jb.models.SEIR(infection=0.5, onset=0.5), jb.Degrees.regular(6)
        >>> result = jb.invasion(seir, net, initial={"R": 0.2})
        >>> print(f"{result.growth_rate:.3f} {result.reproduction_number:.3f}")
        0.118 1.333
    """
    problem = make_problem(Call.INVASION, model, network, closure, initial).laid_out(packed=True)
    max_steps, scheme = int(as_max_steps(max_steps, MAX_STEPS)), problem.scheme
    system, graph, named = problem.system(), problem.move_graph(), _named(scheme, invading)
    if initial is None:
        origin = Origin(graph.each[named.argmin()].astype(checks.float_dtype()))
    else:
        origin = _with_every_share(
            as_origin(initial, problem)._replace(varied=np.False_), initial, scheme, graph, named
        )
    present = present_in(system, origin)
    if not checks.is_traced(system.traits.valid) and not system.traits.valid and throw:
        problem.check_rates()
    invaders = _closed_out(scheme, graph, named, present)
    residents = settle(system, graph, origin, max_steps)
    seed = seed_among(system, graph, residents, invaders)
    growth = grow(seed, max_steps, residents.status != 0)
    status, number = first_failure(residents.status, growth.status), None
    reinfects = graph.returns(invaders, seed.reached)[0]
    if checks.is_traced(reinfects) or not reinfects:
        generations = grow(
            dataclasses.replace(seed, by_generation=True), max_steps, (status != 0) | reinfects
        )
        status, number = first_failure(status, generations.status), generations.number
        number = jnp.where(reinfects, jnp.nan, number) if checks.is_traced(reinfects) else number
    state = problem.state(residents.x)
    return problem.answer(
        Invasion(growth.number, number, state, status, problem.closure.name), throw
    )


def _named(scheme: Scheme, invading: int | str | Sequence[str] | None) -> States:
    """The states that a user's `invading` names."""
    if invading is None and scheme.seed == 0:
        raise ValueError(
            "The rates count this model's first state, so it has no seed state. Say which states "
            f"invade, as in invading={scheme.states[1]!r}."
        )
    given = invading if isinstance(invading, tuple | list | set) else [invading]
    chosen = [
        scheme.seed if invading is None else scheme.position(s, "invading state") for s in given
    ]
    named = np.isin(scheme.owners, chosen)
    if named.all() or not named.any():
        raise ValueError(f"invading must name some of the states and not all, not {invading!r}.")
    return named  # type: ignore[return-value]


def _with_every_share(
    origin: Origin, initial: Initial, scheme: Scheme, graph: MoveGraph, named: States
) -> Origin:
    """A tiny share for each 0 that is varied, so that its derivative is the one-sided limit.

    That is for states such as the immune, which cannot spread and bring in nothing else.
    """
    if not (checks.is_traced(origin.seeds) and isinstance(initial, Mapping)):
        return origin
    seeds = jnp.reshape(origin.seeds, (len(named), -1))  # type: ignore[arg-type]
    reached = graph.reach((seeds > 0).any(1))
    with_one = reached | graph.each
    spreads = (graph.entered(with_one) & ~reached).any(1)
    varied = np.array([checks.is_traced(initial.get(state)) for state in scheme.states])
    varied[len(scheme.plain.states) :] = False  # seeds are in their first stage
    least = checks.by_precision(1e-9, 1e-4) * (varied & ~named & ~spreads)[:, None]
    nudged = with_value(seeds, jnp.where(seeds == 0, least, seeds))
    return Origin(nudged.reshape(jnp.shape(origin.seeds)))  # type: ignore[arg-type]


def _closed_out(scheme: Scheme, graph: MoveGraph, named: States, present: States) -> States:
    """The named states with those that lead to them, or an error if the residents do."""
    reached = graph.reach(present)
    names = ", ".join(map(repr, scheme.names_of(named)))
    message = f"The invading states, {names}, must be closed out, but the start leads to them."
    if not checks.is_traced(reached) and (present & named).any():
        message = (
            f"initial is the start of the residents, but it has nodes in the invading {names}. "
            "Leave those out, or say with invading= which other states invade."
        )
    elif not checks.is_traced(reached):
        for move in np.flatnonzero(graph.possible(reached & ~named) & (graph.targets @ named))[:1]:
            message += (
                f" Nodes go {scheme.describe(int(move))} even while none is there, so there is no "
                "threshold. Set that rate to 0, or use steady_state."
            )
    invaders = graph.closed_set(named, reached, graph.reach(reached | named)) | named
    return checks.require(invaders, ~(reached & named).any(), message)
