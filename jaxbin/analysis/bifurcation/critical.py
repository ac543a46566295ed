"""The one transition in a bracket."""

from __future__ import annotations

import dataclasses
import functools
import operator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxbin.analysis.bifurcation import thresholds
from jaxbin.analysis.bifurcation.arclength import ABSORBING, CROSSING, FOLD
from jaxbin.analysis.bifurcation.branches import Atlas, Encounter
from jaxbin.analysis.bifurcation.classify import (
    LocatedPoint,
    absorbing_powers,
    nearly_frozen,
    vanishes,
)
from jaxbin.analysis.bifurcation.explorer import Explorer
from jaxbin.analysis.bifurcation.family import Family, as_family
from jaxbin.analysis.bifurcation.locate import Expansion, Root, Target, expand_at_root
from jaxbin.analysis.bifurcation.point import (
    CriticalPoint,
    extras,
    from_expansion,
    from_found,
    not_found,
    without_normal_form,
)
from jaxbin.analysis.bifurcation.search import search, search_threshold
from jaxbin.analysis.bifurcation.thresholds import Background
from jaxbin.analysis.start import Initial
from jaxbin.closures.moments import Moments
from jaxbin.closures.problem import Problem, on_device
from jaxbin.closures.space import Shares, Variables
from jaxbin.core import checks, threads
from jaxbin.core.compilation import without_derivatives
from jaxbin.core.failure import reports_failure
from jaxbin.core.notices import warn
from jaxbin.core.progress import progress_bar
from jaxbin.core.status import SolverError, Status, failure, first_failure
from jaxbin.core.support import Call
from jaxbin.models._base import Model
from jaxbin.models._parameters import scalar_parameters
from jaxbin.models._scheme import Scheme
from jaxbin.models._timed_moves import warn_of_unmatched
from jaxbin.networks.degrees import Network

_EVENTS_AND_ORDERS = {
    "saddle-node": (FOLD, 2),
    "transcritical": (CROSSING, 2),
    "pitchfork": (CROSSING, 3),
    "absorbing": (ABSORBING, 2),
}


@reports_failure
def critical_point(
    model: Model,
    network: Network,
    parameter: str,
    *,
    bracket: tuple[float, float],
    initial: Initial | None = None,
    kind: str | None = None,
    closure: str | Moments | None = None,
    progress: bool | None = None,
    throw: bool = True,
) -> CriticalPoint:
    """Find the phase transition along one parameter, and say what kind it is.

    The bracket must hold exactly one transition. If it holds several, the error lists them, and you
    can pick one with a narrower `bracket`, with `kind` or with `initial`. Transitions among states
    that have nearly frozen do not count beside others; a warning names them.

    The result is differentiable in the other parameters and in the probabilities of a `Degrees`.
    Under `jit` or `vmap` you must pass `kind`.

    Args:
        model: A model from `jaxbin.models`, or your own.
        network: A `Degrees`, `Groups`, `Links`, or a graph, of which only the degrees are used.
        parameter: The name of the model's parameter to vary. Its value in `model` is not used.
            Or a share of the start, such as `"initial[Z]"`. The first state takes the rest.
        bracket: The lowest and the highest value of that parameter.
        initial: A start, in any form that `solve` takes. Only the steady states that it leads to
            are searched. If they have several transitions, the one whose shares are nearest to
            `initial` is returned. A threshold is sought among the start without its invaders.
        kind: The kind to look for: "saddle-node", "transcritical", "pitchfork" or "absorbing". By
            default, any. Under `jit` and `vmap` the `order` is not searched for, but taken as 3 at
            a pitchfork and 2 elsewhere.
        closure: The approximation. From the most accurate to the crudest: "full", "ame" (the
            default), `Moments(order)`, "pa", "hmf" or "mf". `Groups` take only the first two.
            `Links` take "pa", their default, and "mf", which there follow every node.
        progress: Whether to show a progress bar. By default it shows in terminals and notebooks.
        throw: Whether a failure raises `SolverError`. If False, the result holds NaN and its
            `status` says why.

    Returns:
        A `CriticalPoint`, with its `value`, its `kind`, its `exponents` and the `distribution` of
        the density near it.

    Example:
        The Ising model with four neighbours orders below the temperature 2/ln 2:

        >>> import jaxbin as jb
        >>> ising, net = jb.models.Glauber(temperature=2.0), jb.Degrees.regular(4)
        >>> point = jb.critical_point(ising, net, "temperature", bracket=(1, 10))
        >>> print(f"{point.kind} at {point.value:.4f}")
        pitchfork at 2.8854
    """
    arguments = (model, network, closure, parameter, bracket, initial)
    problem, family = as_family(Call.CRITICAL_POINT, *arguments)
    kind = None if kind is None else checks.choice("kind", kind, _EVENTS_AND_ORDERS)
    fixed, to_start = without_derivatives(family), initial is not None
    warn_at = functools.partial(
        _warn_of_stages, problem.scheme, without_derivatives(problem.model), parameter
    )
    if checks.is_traced(fixed):
        if kind is None:
            raise TypeError(
                "Under jit or vmap, critical_point cannot classify the transition. State kind=: "
                + ", ".join(map(repr, _EVENTS_AND_ORDERS))
            )
        point = _of_kind(problem, family, parameter, kind, to_start)
        warn_at(point.value)
        return problem.answer(point, throw)
    # The search needs no derivatives, so under grad it runs on concrete values.
    with (
        jax.core.eval_context(),
        threads.suited_to(fixed.work),
        progress_bar(None, "continuation", progress) as bar,
    ):
        try:
            found = _choose(Atlas(fixed, parameter, bar), to_start, problem.scheme, kind)
        except SolverError as error:
            if throw:
                raise
            return not_found(problem, fixed, parameter, error.status)
        warn_at(found.value)
        if not checks.is_traced(family):
            return from_found(problem, fixed, parameter, found)
        rest = extras(fixed, found) if found.order else {}
    if found.background is not None:
        value, x = _threshold(family, found.background, found.value)
        return on_device(without_normal_form(problem, parameter, found, value, x))
    if found.order is None:
        raise ValueError("The transition is a Hopf point, which has no derivatives here.")
    within = family.without(found.empty)
    expansion, rest["status"] = _refine(within, found.root, found.target, found.kind, found.order)
    point = from_expansion(problem, parameter, expansion, found.kind, found.order, **rest)
    return problem.answer(point, throw)


def _warn_of_stages(scheme: Scheme, model: Model, parameter: str, value: ArrayLike) -> None:
    """Only at the point itself does it matter whether the stages match a duration's sd."""
    if scheme.staging and parameter in scalar_parameters(model):
        warn_of_unmatched([eqx.tree_at(operator.attrgetter(parameter), model, value)])
    elif scheme.staging:
        warn_of_unmatched([model])


def _wanted(family: Family, to_start: bool) -> Shares:
    """The shares to be nearest to: the start's, or else all in the seed state."""
    if not to_start:
        return family.middle.observed  # type: ignore[return-value]
    return family.middle.space.mean_seeds(family.seeds(family.bracket.mean()))


def _threshold(family: Family, background: Background, p: ArrayLike) -> tuple[Array, Variables]:
    """A zero of the growth rate and the residents there, with their derivatives."""
    value = thresholds.with_derivatives(family, background, p)
    return value, thresholds.invade(family, background, value).residents.x


def _of_kind(
    problem: Problem, family: Family, parameter: str, kind: str, to_start: bool
) -> CriticalPoint:
    """The search under `jit` and `vmap`."""
    fixed, (event, order) = without_derivatives(family), _EVENTS_AND_ORDERS[kind]
    root, target, empty, status = search(
        fixed, _wanted(fixed, to_start), event=event, to_start=to_start
    )
    if event == ABSORBING and len(empty) > 2:
        p, background, exists = search_threshold(fixed)
        by_growth = exists & ((status == Status.NO_TRANSITION) | (status == Status.WRONG_KIND))
        value, x = _threshold(_if_used(by_growth, family), background, p)
        family = _if_used(~by_growth, family)
    found, refined = _refine(family.without(empty), root, target, kind, order)
    point = from_expansion(
        problem, parameter, found, kind, order, status=first_failure(status, refined)
    )
    if event != ABSORBING or len(empty) == 2:
        return point
    # With no active branch there is no normal form, which a direct call says with None.
    unknown = jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan, float), point)
    known = {"value": value, "state": (state := problem.state(x)), "density": state.density}
    other = dataclasses.replace(unknown, **known, status=0, exponents=point.exponents)
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(by_growth, a, b), other, point)


def _if_used(used: Array, family: Family) -> Family:
    """The family with derivatives only if it is `used`, so that no NaN reaches them otherwise."""

    def gated(leaf: Array) -> Array:
        varies = checks.is_traced(leaf) and eqx.is_inexact_array(leaf)
        return jnp.where(used, leaf, jax.lax.stop_gradient(leaf)) if varies else leaf

    return jax.tree.map(gated, family)


def _refine(
    family: Family, root: Root, target: Target, kind: str, order: int
) -> tuple[Expansion, Array]:
    """The normal form with its derivatives, and a status."""
    found = expand_at_root(family, root, target, 2 if kind == "absorbing" else order)
    status = failure(~(found.converged & found.critical), Status.NOT_CONVERGED)
    if kind == "absorbing":
        powers = absorbing_powers(family, root, target) if order > 2 else found.powers
        return found._replace(powers=powers), status
    absent = vanishes(found)
    wrong = ~absent[: order - 2].all() | (absent[order - 2] & (kind == "transcritical"))
    return found, first_failure(status, failure(wrong, Status.WRONG_KIND))


def _choose(atlas: Atlas, to_start: bool, scheme: Scheme, kind: str | None) -> LocatedPoint:
    Explorer(atlas, to_start).search(whole=not to_start)
    if lost := atlas.describe_lost(scheme.weights):
        warn(lost)
    every, unclassified = atlas.encounters, atlas.describe_unclassified()
    candidates = [encounter for encounter in every if kind in (None, encounter.found.kind)]
    if unclassified and not candidates:
        raise Status.NOT_CONVERGED.error(unclassified)
    if not every:
        raise Status.NO_TRANSITION.error(_nothing_in(atlas, scheme))
    if not candidates:
        raise Status.WRONG_KIND.error(_listed(atlas, scheme, every))
    # What happens among unstable states changes nothing that could be observed.
    candidates = [encounter for encounter in candidates if encounter.beside_stable] or candidates
    lively = [encounter for encounter in candidates if not nearly_frozen(encounter.found)]
    passed_over = [
        encounter for encounter in candidates if lively and nearly_frozen(encounter.found)
    ]
    wanted = np.asarray(_wanted(atlas.family, to_start))

    def distance(encounter: Encounter) -> float:
        return np.abs(encounter.found.shares - wanted).sum() / 2

    candidates = sorted(lively or candidates, key=distance)
    best = candidates[0].found
    if to_start:
        candidates = [e for e in candidates if distance(e) < distance(candidates[0]) + 1e-6]
    # Mirror images, such as the two folds of a symmetric model, are one transition.
    same = 1e-9 * (abs(best.value) + atlas.high - atlas.low)
    if any(v.found.kind != best.kind or abs(v.found.value - best.value) > same for v in candidates):
        raise Status.SEVERAL_TRANSITIONS.error(_listed(atlas, scheme, candidates + passed_over))
    if passed_over:
        warn(
            "The bracket also holds transitions among states that have nearly frozen, which "
            f"continuation returns. {_listed(atlas, scheme, passed_over)}"
        )
    if unclassified:
        warn(unclassified)
    return best


def _nothing_in(atlas: Atlas, scheme: Scheme) -> str:
    family, text = (
        atlas.family,
        f"It was {atlas.parameter} from {atlas.low:g} to {atlas.high:g}.",
    )
    if unused := scheme.names_of(~family.structure.among[list(scheme.owners)]):
        text += f" No node can enter {', '.join(unused)}: say with initial= how many start there."
    if family.shifts is not None and not family.structure.parts.any():
        text += " Nodes leave that state, so its share may only pick among the steady states."
    return text


def _listed(atlas: Atlas, scheme: Scheme, encounters: list[Encounter]) -> str:
    points = sorted((encounter.found for encounter in encounters), key=lambda found: found.value)
    lines = (
        f"{p.kind} at {atlas.parameter} = {p.value:.6g} (density {p.shares @ scheme.weights:.4g})"
        for p in points
    )
    return f"Found: {'; '.join(lines)}."
