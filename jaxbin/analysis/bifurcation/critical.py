"""The one transition in a bracket."""

from typing import Any

import jax
import numpy as np

from jaxbin.analysis.bifurcation.arclength import ABSORBING, CROSSING, FOLD
from jaxbin.analysis.bifurcation.branches import Survey, Visit
from jaxbin.analysis.bifurcation.classify import (
    Found,
    absorbing_powers,
    nearly_frozen,
    reach,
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
from jaxbin.closures.base import Closure
from jaxbin.core import checks
from jaxbin.core.compilation import frozen
from jaxbin.core.notices import warn
from jaxbin.core.progress import progress_bar
from jaxbin.core.status import SolverError, Status, failure, first_failure
from jaxbin.models._base import Model

_EVENTS_AND_ORDERS = {
    "saddle-node": (FOLD, 2),
    "transcritical": (CROSSING, 2),
    "pitchfork": (CROSSING, 3),
    "absorbing": (ABSORBING, 2),
}


@checks.check_keywords
def critical_point(
    model: Model,
    network: Any,
    parameter: str,
    *,
    bracket: tuple[float, float],
    initial: Initial | None = None,
    kind: str | None = None,
    closure: str | Closure = "ame",
    progress: bool | None = None,
    throw: bool = True,
) -> CriticalPoint:
    """Find and classify the transition as `parameter` runs through `bracket`.

    The value that the parameter has in `model` plays no part. No transition, or several, is an
    error; but those among nearly frozen states give way to any other, with a warning. `initial`
    picks the branches that it reaches, and on them the transition nearest to it in density.

    `kind` is "saddle-node", "transcritical", "pitchfork" or "absorbing". It picks among several
    transitions, and is needed under `jit` and `vmap`. There the order is not searched for, but is 3
    at a pitchfork and 2 elsewhere.
    """
    problem, family = as_family(model, network, closure, parameter, bracket)
    origin = None if initial is None else as_origin(initial, problem)
    kind = None if kind is None else checks.choice("kind", kind, _EVENTS_AND_ORDERS)
    checks.flag("throw", throw)
    wanted: Any = 1.0
    if origin is not None:
        middle = family.middle
        shares = middle.mean_seeds(origin.seeds) if origin.x is None else middle.shares(origin.x)
        wanted = shares[problem.scheme.observed]
    fixed, origin, wanted = frozen((family, origin, checks.floats("initial", wanted)))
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
        # The search is the same under grad, so it steps outside.
        with jax.core.eval_context(), progress_bar(None, "continuation", progress) as bar:
            try:
                found = _choose(Survey(fixed, parameter, bar), origin, float(wanted), kind)
            except SolverError as error:
                if throw:
                    raise
                nothing = Found("none", np.nan, np.nan, (np.nan * fixed.middle.uniform(), np.nan))  # type: ignore
                return without_normal_form(problem, parameter, nothing, error.status)
            if not checks.is_traced(family):
                return from_found(problem, fixed, parameter, found)
            if found.order is None:
                raise ValueError("The transition is a Hopf point, which has no derivatives here.")
            rest = {"_reach": np.asarray(reach(fixed, found))}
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


def _choose(survey: Survey, origin: Origin | None, wanted: float, kind: str | None) -> Found:
    survey.explore(origin)
    on_absorbing_branch = origin is not None and not survey.branches
    if on_absorbing_branch:
        survey.explore(None)
    survey.require_steady_states()
    if origin is None or on_absorbing_branch:
        survey.switch_branches()
        survey.add_absorbing_states()
    every = [v for v in survey.visits if not on_absorbing_branch or v.found.kind == "absorbing"]
    candidates = [visit for visit in every if kind in (None, visit.found.kind)]
    if survey.unnamed and not candidates:
        raise Status.NOT_CONVERGED.error(survey.describe_unnamed())
    if not every:
        raise Status.NO_TRANSITION.error(
            f"It was {survey.parameter} from {survey.low:g} to {survey.high:g}."
        )
    if not candidates:
        raise Status.WRONG_KIND.error(_listed(survey, every))
    # What happens among unstable states changes nothing that could be observed.
    candidates = [visit for visit in candidates if visit.beside_stable] or candidates
    lively = [visit for visit in candidates if not nearly_frozen(visit.found)]
    passed_over = [visit for visit in candidates if lively and nearly_frozen(visit.found)]
    candidates = lively or candidates
    candidates.sort(key=lambda visit: abs(visit.found.density - wanted))
    best = candidates[0].found
    if origin is not None:
        gap = abs(best.density - wanted) + 1e-6
        candidates = [visit for visit in candidates if abs(visit.found.density - wanted) < gap]
    # Mirror images, such as the two folds of a symmetric model, are one transition.
    same = 1e-9 * (abs(best.value) + survey.high - survey.low)
    if any(v.found.kind != best.kind or abs(v.found.value - best.value) > same for v in candidates):
        raise Status.SEVERAL_TRANSITIONS.error(_listed(survey, candidates + passed_over))
    if passed_over:
        warn(
            "The bracket also holds transitions among states that have nearly frozen, which "
            f"continuation returns. {_listed(survey, passed_over)}"
        )
    if survey.unnamed:
        warn(survey.describe_unnamed())
    return best


def _listed(survey: Survey, visits: list[Visit]) -> str:
    points = sorted((visit.found for visit in visits), key=lambda found: found.value)
    lines = (
        f"{p.kind} at {survey.parameter} = {p.value:.6g} (density {p.density:.4g})" for p in points
    )
    return f"Found: {'; '.join(lines)}."
