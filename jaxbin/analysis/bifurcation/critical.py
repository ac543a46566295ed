"""The one transition in a bracket."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from jaxbin.analysis.bifurcation.arclength import ABSORBING, CROSSING, FOLD
from jaxbin.analysis.bifurcation.branches import BranchExplorer, Encounter
from jaxbin.analysis.bifurcation.classify import (
    LocatedPoint,
    absorbing_powers,
    nearly_frozen,
    range_of_validity,
    vanishes,
)
from jaxbin.analysis.bifurcation.family import Family, as_family
from jaxbin.analysis.bifurcation.locate import Expansion, Root, expand_at_root, target_of
from jaxbin.analysis.bifurcation.point import (
    CriticalPoint,
    from_expansion,
    from_found,
    without_normal_form,
)
from jaxbin.analysis.bifurcation.search import search
from jaxbin.analysis.start import Initial, Origin, as_origin
from jaxbin.closures.moments import Moments
from jaxbin.core import checks
from jaxbin.core.compilation import without_derivatives
from jaxbin.core.failure import reports_failure
from jaxbin.core.notices import warn
from jaxbin.core.progress import progress_bar
from jaxbin.core.status import SolverError, Status, failure, first_failure
from jaxbin.core.support import Call
from jaxbin.models._base import Model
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
    closure: str | Moments = "ame",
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
        network: A `Degrees`, a `Groups`, or a graph. Of a bare graph only the degrees are used.
        parameter: The name of the model's parameter to vary. Its value in `model` is not used.
        bracket: The lowest and the highest value of that parameter.
        initial: A start, in any form that `solve` takes. Only the steady states that it leads to
            are searched. If they have several transitions, the one whose density is nearest to
            `initial` is returned.
        kind: The kind to look for: "saddle-node", "transcritical", "pitchfork" or "absorbing". By
            default, any. Under `jit` and `vmap` the `order` is not searched for, but taken as 3 at
            a pitchfork and 2 elsewhere.
        closure: The approximation. From the most accurate to the crudest: "full", "ame",
            `Moments(order)`, "pa", "hmf" or "mf". `Groups` take only the first two.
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
    problem, family = as_family(Call.CRITICAL_POINT, model, network, closure, parameter, bracket)
    origin = None if initial is None else as_origin(initial, problem)
    kind = None if kind is None else checks.choice("kind", kind, _EVENTS_AND_ORDERS)
    wanted: Any = 1.0
    if origin is not None:
        middle = family.middle
        shares = (
            middle.space.mean_seeds(origin.seeds) if origin.x is None else middle.shares(origin.x)
        )
        wanted = shares[problem.scheme.observed]
    fixed, origin, wanted = without_derivatives((family, origin, checks.floats("initial", wanted)))
    if checks.is_traced((fixed, origin)):
        if kind is None:
            raise TypeError(
                "Under jit or vmap, critical_point cannot classify the transition. State kind=: "
                + ", ".join(map(repr, _EVENTS_AND_ORDERS))
            )
        event, order = _EVENTS_AND_ORDERS[kind]
        root, status = search(fixed, origin, wanted, target_of(event))
        expansion, refined = _refine(family, root, kind, order)
        rest: dict[str, Any] = {"status": first_failure(status, refined)}
    else:
        # The search needs no derivatives, so under grad it runs on concrete values.
        with jax.core.eval_context(), progress_bar(None, "continuation", progress) as bar:
            try:
                found = _choose(BranchExplorer(fixed, parameter, bar), origin, float(wanted), kind)
            except SolverError as error:
                if throw:
                    raise
                no_root: Any = (
                    np.full(jax.eval_shape(fixed.middle.space.mixed).shape, np.nan),
                    np.nan,
                )
                nothing = LocatedPoint("none", np.nan, np.nan, no_root)
                return without_normal_form(problem, parameter, nothing, error.status)
            if not checks.is_traced(family):
                return from_found(problem, fixed, parameter, found)
            if found.order is None:
                raise ValueError("The transition is a Hopf point, which has no derivatives here.")
            rest = {"_reach": np.asarray(range_of_validity(fixed, found))}
        kind, order = found.kind, found.order
        expansion, rest["status"] = _refine(family, found.root, kind, order)
    return problem.answer(from_expansion(problem, parameter, expansion, kind, order, **rest), throw)


def _refine(family: Family, root: Root, kind: str, order: int) -> tuple[Expansion, Any]:
    """The normal form with its derivatives, and a status."""
    target = target_of(_EVENTS_AND_ORDERS[kind][0])
    found = expand_at_root(family, root, target, 2 if kind == "absorbing" else order)
    status = failure(~(found.converged & found.critical), Status.NOT_CONVERGED)
    if kind == "absorbing":
        return found._replace(powers=absorbing_powers(family, root)) if order > 2 else found, status
    absent = vanishes(found)
    wrong = ~absent[: order - 2].all() | (absent[order - 2] & (kind == "transcritical"))
    return found, first_failure(status, failure(wrong, Status.WRONG_KIND))


def _choose(
    explorer: BranchExplorer, origin: Origin | None, wanted: float, kind: str | None
) -> LocatedPoint:
    explorer.explore(origin)
    on_absorbing_branch = origin is not None and not explorer.branches
    if on_absorbing_branch:
        explorer.explore(None)
    explorer.require_steady_states()
    if origin is None or on_absorbing_branch:
        explorer.switch_branches()
        explorer.add_absorbing_states()
    every = [
        v for v in explorer.encounters if not on_absorbing_branch or v.found.kind == "absorbing"
    ]
    candidates = [encounter for encounter in every if kind in (None, encounter.found.kind)]
    if explorer.unclassified and not candidates:
        raise Status.NOT_CONVERGED.error(explorer.describe_unclassified())
    if not every:
        raise Status.NO_TRANSITION.error(
            f"It was {explorer.parameter} from {explorer.low:g} to {explorer.high:g}."
        )
    if not candidates:
        raise Status.WRONG_KIND.error(_listed(explorer, every))
    # What happens among unstable states changes nothing that could be observed.
    candidates = [encounter for encounter in candidates if encounter.beside_stable] or candidates
    lively = [encounter for encounter in candidates if not nearly_frozen(encounter.found)]
    passed_over = [
        encounter for encounter in candidates if lively and nearly_frozen(encounter.found)
    ]
    candidates = lively or candidates
    candidates.sort(key=lambda encounter: abs(encounter.found.density - wanted))
    best = candidates[0].found
    if origin is not None:
        gap = abs(best.density - wanted) + 1e-6
        candidates = [
            encounter for encounter in candidates if abs(encounter.found.density - wanted) < gap
        ]
    # Mirror images, such as the two folds of a symmetric model, are one transition.
    same = 1e-9 * (abs(best.value) + explorer.high - explorer.low)
    if any(v.found.kind != best.kind or abs(v.found.value - best.value) > same for v in candidates):
        raise Status.SEVERAL_TRANSITIONS.error(_listed(explorer, candidates + passed_over))
    if passed_over:
        warn(
            "The bracket also holds transitions among states that have nearly frozen, which "
            f"continuation returns. {_listed(explorer, passed_over)}"
        )
    if explorer.unclassified:
        warn(explorer.describe_unclassified())
    return best


def _listed(explorer: BranchExplorer, encounters: list[Encounter]) -> str:
    points = sorted((encounter.found for encounter in encounters), key=lambda found: found.value)
    lines = (
        f"{p.kind} at {explorer.parameter} = {p.value:.6g} (density {p.density:.4g})"
        for p in points
    )
    return f"Found: {'; '.join(lines)}."
