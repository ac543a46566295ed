"""Follow a critical point as two parameters change. This runs on the host.

Places are measured in the unit square of the two brackets. Each step goes along the line, and then
finds the critical point again across it, as a search in one parameter would.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import brentq

from jaxbin.analysis.bifurcation import classify
from jaxbin.analysis.bifurcation.arclength import ABSORBING, FOLD, advance, start_branch
from jaxbin.analysis.bifurcation.classify import LocatedPoint
from jaxbin.analysis.bifurcation.family import Family, Line
from jaxbin.analysis.bifurcation.locate import converge, expand, target_near
from jaxbin.analysis.bifurcation.thresholds import invade
from jaxbin.closures.space import Variables
from jaxbin.core.checks import by_precision, float_dtype
from jaxbin.core.compilation import on_host

Place = Float[np.ndarray, " 2"]

_FIRST_STEP, _LONGEST_STEP = 2e-3, 0.025
_LARGEST_CORRECTION = 1e-3
_MOST_ATTEMPTS = 1500


class Node(NamedTuple):
    """A critical point at a `place`."""

    place: Place
    point: LocatedPoint

    def terms(self, like: "Node") -> tuple[float, float]:
        """`linear` and `nonlinear`, for an eigenvector of size 1 that points as that of `like`."""
        at, other, order = (
            self.point.expansion,
            like.point.expansion,
            2 + (self.point.kind == "pitchfork"),
        )
        if at is None or other is None:
            return 0.0, 0.0
        size = np.copysign(np.abs(at.eigenvector).sum(), np.vdot(at.eigenvector, other.eigenvector))
        is_absent = self.point.kind != "saddle-node" and classify.vanishes(at)[order - 2]
        return float(at.linear * size), 0.0 if is_absent else float(
            at.powers[order - 2] / size ** (order - 1)
        )


class Follower:
    """It follows lines through the `box`, for the systems of a family."""

    def __init__(
        self, family: Family, box: Float[np.ndarray, "2 2"], tick: Callable[[], object]
    ) -> None:
        self._family = family._replace(bracket=np.array([-0.5, 0.5], float_dtype()))  # type: ignore[arg-type]
        self._low, self._span, self._tick = box[:, 0], np.ptp(box, axis=1), tick

    def values(self, place: Place) -> np.ndarray:
        """The two parameters at a place."""
        return self._low + place * self._span

    def correct(self, like: LocatedPoint, x: Variables, place: Place, across: Place) -> Node | None:
        """The point of the same kind near x, in the direction `across` from `place`."""
        self._tick()
        line = Line(*np.array([self.values(place), across * self._span], float_dtype()))
        family = self._family._replace(line=line).without(like.empty)
        guess = (x.astype(float_dtype()), np.zeros((), float_dtype()))
        if like.kind == "hopf":
            point = _hopf_near(family, guess[0])
        elif like.background is not None:
            point = _threshold_near(family, like)
        else:
            root, converged = converge(family, guess, like.target, rounds=8)  # type: ignore[arg-type]
            at = expand(family, root, like.target) if converged else None
            if at is None or not at.critical or (family.middle.shares(root[0]) < 0).any():
                return None
            point = like._replace(value=float(at.value), shares=at.shares, root=root, expansion=at)
            if like.target.event != ABSORBING and np.abs(at.moved).max() > 3:
                point = point._replace(target=target_near(family, root, int(like.target.event)))
        return point and Node(place + point.value * across, point)

    def follow(self, first: Node, heading: Place) -> tuple[list[Node], bool]:
        """The nodes after `first`, and whether they reach the edge of the box or close a loop."""
        nodes, step = [first], _FIRST_STEP
        for _ in range(_MOST_ATTEMPTS):
            last, tangent, slope = nodes[-1], heading, 0 * first.point.root[0]
            if len(nodes) > 1:
                length = float(np.linalg.norm(chord := last.place - nodes[-2].place))
                tangent, slope = (
                    chord / length,
                    (last.point.root[0] - nodes[-2].point.root[0]) / length,
                )
            length, across = _to_edge(last.place, tangent, step)
            if length < 1e-9:
                return nodes[1:], True
            aim = last.place + length * tangent
            node = self.correct(last.point, last.point.root[0] + length * slope, aim, across)
            miss = np.inf if node is None else np.linalg.norm(node.place - aim)
            allowed = 30 * length if len(nodes) == 1 else min(0.3 * length, _LARGEST_CORRECTION)
            if node is None or miss > allowed or not _continues(last, node):
                if (step := length / 2) < by_precision(1e-6, 1e-3):
                    break
            elif (np.abs(node.place - 0.5) > 0.5 + 1e-9).any():
                if (step := length / 2) < by_precision(1e-6, 1e-3):
                    return nodes[1:], True
            else:
                nodes.append(node)
                if (
                    len(nodes) > 10
                    and distance(first.place, nodes[-2:])
                    < _LARGEST_CORRECTION
                    < np.ptp([n.place for n in nodes], axis=0).max() / 10
                ):
                    return [*nodes[1:-1], first], True
                step = min(length * (1.6 if miss < allowed / 3 else 1.0), _LONGEST_STEP)
        return nodes[1:], False

    def tricritical_points(self, nodes: list[Node]) -> list[tuple[int, Node]]:
        """Where `nonlinear` passes through zero, each with the index of the node after it."""
        signed = [(i, node) for i, node in enumerate(nodes) if node.terms(node)[1]]
        found = []
        for (_, a), (index, b) in itertools.pairwise(signed):
            if a.terms(a)[1] * b.terms(a)[1] < 0 and (node := self._zero_between(a, b)):
                found.append((index, node))
        return found

    def _zero_between(self, a: Node, b: Node) -> Node | None:
        chord = b.place - a.place

        def at(share: float) -> Node | None:
            x = (1 - share) * a.point.root[0] + share * b.point.root[0]
            return self.correct(a.point, x, a.place + share * chord, normal(chord))

        def nonlinear(share: float) -> float:
            return node.terms(a)[1] if (node := at(share)) else 0.0

        if nonlinear(0.0) * nonlinear(1.0) >= 0:
            return None
        node = at(brentq(nonlinear, 0, 1, xtol=1e-8, disp=False))
        # It also changes sign through a pole, where a second direction turns slow.
        is_zero = node and abs(node.terms(a)[1]) <= 1e-2 * max(abs(n.terms(a)[1]) for n in (a, b))
        return node if is_zero else None


def normal(direction: Place) -> Place:
    """A unit vector at right angles to this one."""
    return np.array([-direction[1], direction[0]]) / np.linalg.norm(direction)


def distance(place: Place, nodes: list[Node]) -> float:
    """How far a place is from the line through these nodes."""
    places = np.array([node.place for node in nodes])
    starts, chords = places[:-1], np.diff(places, axis=0)
    along = ((place - starts) * chords).sum(1) / np.maximum((chords**2).sum(1), 1e-300)
    nearest = np.vstack([places, starts + along.clip(0, 1)[:, None] * chords])
    return float(np.linalg.norm(nearest - place, axis=1).min())


def _to_edge(place: Place, tangent: Place, step: float) -> tuple[float, Place]:
    """The length of a step that stays in the box, and the direction in which to correct it."""
    room = np.where(tangent > 0, 1 - place, place) / np.maximum(np.abs(tangent), 1e-300)
    room[np.abs(tangent) < 1e-6] = np.inf
    if room.min() > step:
        return step, normal(tangent)
    return float(room.min()), np.eye(2)[1 - room.argmin()]


def _continues(last: Node, node: Node) -> bool:
    """Whether a step has kept to its line. Near a cusp the other fold is close, but bends back."""
    is_near = np.abs(node.point.shares - last.point.shares).max() < 0.05
    is_fold = last.point.target.event == FOLD
    return bool(is_near) and not (is_fold and last.terms(last)[1] * node.terms(last)[1] <= 0)


def _secant(function: Callable[[float], float]) -> float | None:
    """A zero near 0, of a function that is NaN where it fails."""
    a, b = 0.0, by_precision(1e-5, 1e-3)
    at_a = function(a)
    for _ in range(10):
        at_b = function(b)
        if not np.isfinite(at_b - at_a) or at_b == at_a:
            return None
        a, b, at_a = b, b - at_b * (b - a) / (at_b - at_a), at_b
        if abs(b - a) < by_precision(1e-9, 1e-4):
            return a
        if abs(b) > 0.1:
            return None
    return None


def _hopf_near(family: Family, x: Variables) -> LocatedPoint | None:
    def steady(p: float) -> tuple:
        return advance(family, on_host(start_branch(family, x, p, 0 * x, 1)), True)

    def decay(p: float) -> float:
        position, hessenberg = steady(p)
        return (
            classify.oscillation_decay(classify.decay_rates(hessenberg))
            if position.moved
            else np.nan
        )

    return None if (p := _secant(decay)) is None else classify.hopf_point(family, *steady(p))


def _threshold_near(family: Family, like: LocatedPoint) -> LocatedPoint | None:
    assert like.background is not None
    background = like.background
    if background.x is not None:
        background = background._replace(x=like.root[0])

    def growth(p: float) -> float:
        trial = invade(family, background, p)
        return float(trial.rate) if trial.status == 0 else np.nan

    if (p := _secant(growth)) is None:
        return None
    x = on_host(invade(family, background, p).residents.x)
    return like._replace(value=p, shares=family.middle.shares(x), root=(x, p))  # type: ignore[arg-type]
