"""Find the thresholds of the sets that a steady state lacks. This runs on the host."""

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Array
from scipy.optimize import brentq

from jaxbin.analysis.bifurcation import classify
from jaxbin.analysis.bifurcation.arclength import ABSORBING
from jaxbin.analysis.bifurcation.classify import LocatedPoint
from jaxbin.analysis.bifurcation.family import Family
from jaxbin.analysis.bifurcation.locate import converge, pinning
from jaxbin.analysis.bifurcation.thresholds import Background, Trial, invade
from jaxbin.analysis.start import Origin, placed
from jaxbin.closures.space import Shares
from jaxbin.closures.system import System
from jaxbin.core.checks import by_precision
from jaxbin.core.compilation import compiled_quickly, on_host
from jaxbin.models._move_graph import States

# A background for each value of the parameter.
Trail = Callable[[float], Background]


def smallest_sets(family: Family, among: States) -> list[States]:
    """The closed-out sets among these states that hold no other."""
    closed = family.structure.closed
    inside = np.unique(closed[closed.any(1) & ~(closed & ~among).any(1)], axis=0)[::-1]
    return [own for own in inside if (~(inside & ~own).any(1)).sum() == 1]


def invaders_of(family: Family, absent: States) -> list[States]:
    """Those of the absent states' smallest sets that could grow among the other states.

    Last come all of those together: two diseases that travel together may spread where neither can.
    """
    graph = family.structure.graph

    def can_grow(own: States) -> bool:
        entering = (graph.sources @ ~absent) & (graph.targets @ own)
        return bool((graph.possible(graph.reach(~absent | own)) & entering).any())

    sets = list(filter(can_grow, smallest_sets(family, absent)))
    return sets + [np.any(sets, axis=0)] * (len(sets) > 1)


def is_threshold_of(family: Family, invading: States, point: LocatedPoint) -> bool:
    """Whether these states, and no others, begin to invade at this point."""
    if point.target.event != ABSORBING or point.shares[invading].any():
        return False
    if point.background is not None:
        return bool((point.background.invading == invading).all())
    return bool((family.structure.graph.reach((point.shares > 0) | invading) != point.empty).all())


def resting_state(family: Family, background: Background, p: float) -> tuple[Shares, float]:
    """The shares and the active links of residents among which nothing moves."""
    shares, observed = on_host(_placed(family.middle, background.origin(family, p)))
    return shares, float(observed[1])


@compiled_quickly
def _placed(system: System, origin: Origin) -> tuple[Array, Array]:
    x = placed(system, origin)[0]
    return system.shares(x), system.observe(x)


def sign_of(trial: Trial) -> int:
    """1 if the invaders grow, −1 if they die out, and 0 if that cannot be told."""
    is_clear = trial.status == 0 and abs(trial.rate) > by_precision(1e-7, 1e-3) * trial.scale
    return int(np.sign(trial.rate)) if is_clear else 0


def threshold_between(family: Family, trail: Trail, low: float, high: float) -> LocatedPoint | None:
    """The zero of a growth rate that has other signs at these values, unless it only jumps."""

    @functools.cache
    def trial(p: float) -> Trial:
        return invade(family, trail(p), p)

    def rate(p: float) -> float:
        return float(trial(p).rate) if trial(p).status == 0 else 0.0

    if rate(low) * rate(high) >= 0:
        return None
    tolerances = {"xtol": 1e-15 * (high - low), "rtol": by_precision(1e-12, 1e-6)}
    value = brentq(rate, low, high, **tolerances, disp=False)
    if trial(value).status != 0 or sign_of(trial(value)):
        return None
    return point_at(family, trail(value), value, trial(value))


def point_at(family: Family, background: Background, value: float, trial: Trial) -> LocatedPoint:
    """A threshold, with the normal form of its active branch if it has one."""
    graph, (x, absent, _) = family.structure.graph, on_host(trial.residents)
    present, invading = graph.reach(~absent | background.invading), background.invading
    if graph.returns(invading, present)[1]:
        active, target = family.without(~present), pinning(family, invading)
        root, converged = converge(active, trial.near_threshold(value), target)
        found = classify.kind_of_root(active, root, target) if converged else None
        slack = by_precision(1e-6, 1e-2) * (abs(value) + 1e-3 * np.ptp(family.bracket))
        if found and abs(found.value - value) < slack:
            return found
    shares, target = family.middle.shares(x), pinning(family, invading)
    root = (x, trial.near_threshold(value)[1])
    return LocatedPoint("absorbing", value, shares, root, absent, target, background=background)


class Survey:
    """Whether one set invades along a trail. It grows first if `sign` is 1, and turns at `edges`.

    `found` has the thresholds that were not `known`, and `doubts` where one could not be located.
    """

    def __init__(
        self,
        family: Family,
        trail: Trail,
        values: Sequence[float],
        known: Sequence[LocatedPoint],
        signs: Sequence[int] | None = None,
    ) -> None:
        self.found: list[LocatedPoint] = []
        self.doubts: list[float] = []
        if signs is None:
            trials = [invade(family, trail(p), p) for p in values]
            signs = list(map(sign_of, trials))
            # At an end the rates may be singular.
            self.doubts += [
                p for p, trial in zip(values[1:-1], trials[1:-1], strict=True) if trial.status
            ]
        clear = [(p, sign) for p, sign in zip(values, signs, strict=True) if sign]
        self.sign, self.edges = clear[0][1] if clear else -1, []
        for (low, before), (high, after) in itertools.pairwise(clear):
            edges = [p.value for p in known if low < p.value < high and _is_on(family, trail, p)]
            if len(edges) % 2 != (before != after):
                point = threshold_between(family, trail, low, high)
                self.found += [point] if point else []
                self.doubts += [] if point else [(low + high) / 2]
                edges.append(point.value if point else self.doubts[-1])
            self.edges += sorted(edges)

    def invades(self, p: float) -> bool:
        """Whether the set grows at p."""
        return (self.sign > 0) != bool(np.searchsorted(self.edges, p) % 2)


def _is_on(family: Family, trail: Trail, point: LocatedPoint) -> bool:
    """Whether this is a threshold of the trail's own invaders, among its own residents."""
    background = trail(point.value)
    if not is_threshold_of(family, background.invading, point):
        return False
    if len(point.shares) == 2:
        return True
    shares = family.middle.shares(on_host(invade(family, background, point.value).residents.x))
    return bool(np.abs(shares - point.shares).sum() < by_precision(1e-5, 1e-2))
