"""From a step that passed something to a named critical point."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from jaxbin.analysis.bifurcation.arclength import (
    ABSORBING,
    CROSSING,
    FOLD,
    NOTHING,
    Position,
    advance,
    guess_between,
)
from jaxbin.analysis.bifurcation.family import Family
from jaxbin.analysis.bifurcation.locate import (
    Expansion,
    Root,
    Target,
    converge,
    expand,
    expand_at_root,
    pinning,
    target_near,
)
from jaxbin.analysis.bifurcation.thresholds import Background
from jaxbin.closures.space import Shares
from jaxbin.core.checks import by_precision, numpy_for
from jaxbin.models._move_graph import States

_ORDERS = (3, 5, 7)


class LocatedPoint(NamedTuple):
    """A critical point, with what it takes to differentiate it or leave by another branch.

    Its branches keep the states `empty`. A threshold with no active branch has no `expansion`, and
    is a zero of the growth rate in a `background`. A Hopf point has neither, but a `frequency`.
    """

    kind: str
    value: float
    shares: Shares
    root: Root
    empty: States
    target: Target
    order: int | None = None
    expansion: Expansion | None = None
    background: Background | None = None
    frequency: float | None = None


def vanishes(found: Expansion) -> Any:
    """Which coefficients of the normal form are zero but for rounding."""
    # Near freezing every coefficient is small, and the noise shows how small.
    least, most = (by_precision(share, 1e-3) * found.rate_scale for share in (1e-11, 1e-7))
    return abs(found.powers) < numpy_for(found).clip(1e-4 * found.noise, least, most)


def nearly_frozen(found: LocatedPoint) -> bool:
    """Whether the critical mode moves a thousand times more slowly than nodes usually do."""
    at = found.expansion
    is_inside = at is not None and found.kind != "absorbing"
    return is_inside and bool(abs(at.noise) < 1e-3 * at.room * at.rate_scale)  # type: ignore[union-attr]


def identify(family: Family, before: Position, after: Position) -> LocatedPoint | None:
    """The critical point between two positions, unless it cannot be located and named."""
    event, guess = int(after.event), guess_between(before, after)
    # Rounding can fake or hide one of the two signs when a step lands very near the point.
    for trial in (event, *{FOLD: [CROSSING], CROSSING: [FOLD]}.get(event, [])):
        is_threshold = trial == ABSORBING
        target = (
            pinning(family, after.rarest) if is_threshold else target_near(family, guess, trial)
        )
        root, converged = converge(family, guess, target)
        if converged and target.shift and not (at_root := target_near(family, root, trial)).shift:
            target, (root, converged) = at_root, converge(family, root, at_root)
        if not converged:
            continue
        slack = 4 * before.resolution + by_precision(1e-7, 1e-3)
        moved = abs(root[1] - guess[1]) / before.unit, np.abs(root[0] - guess[0]).max()
        if max(moved) < slack and (found := kind_of_root(family, root, target)):
            return found
    return None


def kind_of_root(family: Family, root: Root, target: Target) -> LocatedPoint | None:
    """The kind and order of a located point, unless its normal form vanishes."""
    event = int(target.event)
    for highest in _ORDERS:
        found = expand(family, root, target, highest)
        if not found.critical:
            return None
        absent = vanishes(found)
        if (
            event == ABSORBING
            and abs(found.powers[0]) < by_precision(1e-6, 1e-2) * found.rate_scale
        ):
            found = found._replace(powers=absorbing_powers(family, root, target))
            absent = abs(found.powers) < np.array([np.inf, 1e-5, 1e-3]) * found.rate_scale
        if not absent.all():
            order = int(absent.argmin()) + 2
            kinds = {FOLD: "saddle-node", ABSORBING: "absorbing"}
            kind = kinds.get(event, ("transcritical", "pitchfork")[order % 2])
            return LocatedPoint(
                kind, float(found.value), found.shares, root, family.empty, target, order, found
            )
        if event == ABSORBING:
            break
    return None


def absorbing_powers(family: Family, root: Root, target: Target) -> Any:
    """The coefficients of u², u³ and u⁴ at an absorbing point. The first nonzero one counts.

    Taylor's series would lose every digit so near a singularity. But along the active branch
    h_u/u = Σ (n − 1)·a_n·u^(n − 2), and a cubic through four small shares gives its terms.
    """
    shares, slopes = by_precision(1e-3, 2e-2) * np.arange(1, 5), []
    for share in shares:
        target = target.at(share)
        root, converged = converge(family, root, target)
        slope = expand_at_root(family, root, target, 2).powers[0]
        slopes.append(slope if converged else 0 * slope)
    fit = np.linalg.inv(np.vander(shares, increasing=True))[:3] / np.arange(1, 4)[:, None]
    return fit @ numpy_for(slopes).stack(slopes)


def range_of_validity(family: Family, found: LocatedPoint) -> float:
    """The change in u up to which the normal form's nonlinear term describes the drift.

    At the critical value h(u) should be that term alone. The allowed miss moves a stable state by
    about a fifth.
    """
    assert found.expansion is not None
    assert found.order is not None
    at, order, absorbing = found.expansion, found.order, found.kind == "absorbing"
    nonlinear, allowed = at.powers[order - 2], 0.2 * (order - 1)
    origin, room = (0.0, 0.8) if absorbing else (float(at.level), float(at.room))
    side = 1 if absorbing or order % 2 else -np.sign(nonlinear)  # where the stable states are
    family, within = family.without(found.empty), None
    for u in side * room / 2 ** np.arange(1, 24):
        target = found.target.at(origin + u, NOTHING)
        guess = (at.x + u * at.eigenvector).astype(at.x.dtype), at.value
        root, converged = converge(family, guess, target, rounds=6)
        miss = abs(expand(family, root, target).h / (nonlinear * u**order) - 1)
        if not (converged and miss < allowed):
            within = None
        elif within is None:  # one small miss may be an accident of the higher terms
            within = abs(u) * min(2, (allowed / (miss + 1e-9)) ** 0.5)
        else:
            return float(within)
    return float(abs(u))


def decay_rates(hessenberg: Any) -> np.ndarray:
    """The eigenvalues of B that Arnoldi's method on B⁻¹ has resolved. Stable ones have Re > 0."""
    hessenberg = np.nan_to_num(np.asarray(hessenberg, float), posinf=0, neginf=0)
    closed = np.flatnonzero(np.diag(hessenberg, -1) == 0)
    size = closed[0] + 1 if closed.size else hessenberg.shape[1]
    values, vectors = np.linalg.eig(hessenberg[:size, :size])
    errors = np.abs(hessenberg[size, size - 1] * vectors[-1])
    return 1 / values[errors < 1e-4 * np.abs(values)]


def oscillation_decay(rates: np.ndarray) -> float:
    """The smallest real part of a complex pair among these eigenvalues of B."""
    return rates[np.abs(rates.imag) > np.abs(rates.real) / 2].real.min(initial=np.inf)


def slowest_real(rates: np.ndarray) -> float:
    """The real eigenvalue of B that is nearest to zero. Rounding can make a double one complex."""
    real = rates[np.abs(rates.imag) < 1e-3 * np.abs(rates.real)].real
    return float(real[np.abs(real).argmin()]) if real.size else 0.0


def hopf_point(family: Family, position: Position, hessenberg: Any) -> LocatedPoint | None:
    """The point at this position, if a complex pair lies on the imaginary axis there."""
    rates = decay_rates(hessenberg)
    if abs(decay := oscillation_decay(rates)) > by_precision(1e-6, 1e-3) * position.rate_scale:
        return None
    return LocatedPoint(
        kind="hopf",
        value=float(position.p),
        shares=position.shares,
        root=(position.x, position.p),
        empty=family.empty,
        target=pinning(family, family.empty, NOTHING),
        frequency=float(np.abs(rates[rates.real == decay].imag).max()),
    )


def identify_hopf(family: Family, before: Position) -> LocatedPoint | None:
    """The crossing of a complex pair within the step that `before` has just taken, if one crosses.

    A pair can also turn unstable on its way out of two real eigenvalues, or come into view.
    """

    def after(step: float) -> tuple[Position, Any]:
        return advance(family, before._replace(step=0 * before.step + step), True)

    def decay(step: float) -> float:
        return min(oscillation_decay(decay_rates(after(step)[1])), 1e100)

    ends = (0.0, float(before.step))
    if decay(ends[0]) * decay(ends[1]) > 0:
        return None
    return hopf_point(family, *after(brentq(decay, *ends, xtol=1e-12, disp=False)))
