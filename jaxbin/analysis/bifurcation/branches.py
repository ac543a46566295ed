"""The branches that a search has followed, and what it met on them. This runs on the host."""

import dataclasses
import itertools

import numpy as np
from tqdm import tqdm

from jaxbin.analysis.bifurcation.arclength import (
    CROSSING,
    LONGEST_STEP,
    MAX_ATTEMPTS,
    Position,
    pinned_share,
    start_branch,
)
from jaxbin.analysis.bifurcation.classify import LocatedPoint
from jaxbin.analysis.bifurcation.family import Family
from jaxbin.analysis.bifurcation.walk import Sample, Walk, sample_at
from jaxbin.closures.rarity import minority_of
from jaxbin.closures.space import Shares, Variables
from jaxbin.core.checks import by_precision
from jaxbin.core.compilation import on_host

_ATTEMPTS_IN_ALL = 3 * MAX_ATTEMPTS


@dataclasses.dataclass
class Encounter:
    """A critical point, the arrivals at it, and whether a stable state ends or turns there."""

    found: LocatedPoint
    arrivals: list[Position]
    beside_stable: bool


class Atlas:
    """The `branches` so far, their `ends`, and the `encounters` with critical points on them.

    `doubts` has the values near which a threshold could not be located.
    """

    def __init__(self, family: Family, parameter: str, bar: tqdm) -> None:
        self.family, self.parameter, self._bar = family, parameter, bar
        self.low, self.high = map(float, np.asarray(family.bracket))
        self.branches: list[list[Sample]] = []
        self.encounters: list[Encounter] = []
        self.ends: list[tuple[float, Variables]] = []
        self.doubts: list[float] = []
        self._unclassified: list[Sample] = []
        self._lost: list[Sample] = []
        self._attempts = 0

    def passing(self, value: float, shares: Shares) -> int:
        """How many branches go through these shares at this value."""
        return sum(_passes(branch, value, shares) for branch in self.branches)

    def follow(self, family: Family, positions: list[Position], middle: list[Sample]) -> None:
        """Walk one way, and then the other way if there is one and the branch is not a loop."""
        onward = self._walk(family, positions[0])
        back = len(positions) > 1 and not onward.closed
        before = self._walk(family, positions[1]).samples[::-1] if back else []
        if onward.samples or before:
            self.branches.append(before + middle + onward.samples)

    def _walk(self, family: Family, position: Position) -> Walk:
        walk = Walk(family, position, self.meet, self._may_step)
        self.ends.append((float(walk.position.p), walk.position.x))
        self._unclassified += walk.unclassified
        if walk.lost and minority_of(walk.position.shares) > pinned_share():
            self._lost.append(sample_at(family, walk.position, False))
        return walk

    def _may_step(self) -> bool:
        self._bar.update()
        self._attempts += 1
        return self._attempts <= _ATTEMPTS_IN_ALL

    def meet(self, found: LocatedPoint, position: Position | None, beside_stable: bool) -> bool:
        """Record a critical point. Returns whether the walk has been all the way round."""
        beside_stable |= found.kind == "absorbing" and position is not None
        arrivals = [] if position is None else [position]
        unit = self.high - self.low if position is None else position.unit
        for encounter in self.encounters:
            known = encounter.found
            if (
                known.kind == found.kind
                and abs(known.value - found.value) < 1e-6 * (unit + abs(found.value))
                and np.abs(known.shares - found.shares).max() < 1e-5
            ):
                encounter.arrivals += arrivals
                encounter.beside_stable |= beside_stable
                return len(encounter.arrivals) > 2
        self.encounters.append(Encounter(found, arrivals, beside_stable))
        return False

    def switch_branches(self) -> None:
        """Leave each crossing along its other branch, unless that has been followed too."""
        for encounter in self.encounters:
            found = encounter.found
            if found.target.event != CROSSING or len(encounter.arrivals) != 1:
                continue
            encounter.arrivals.append(encounter.arrivals[0])
            # Where several eigenvalues cross, a branch can pass with no sign of it.
            if not found.target.shift or self.passing(found.value, found.shares) < 2:
                family, (dx, dp) = self.family.without(found.empty), _other_tangent(encounter)
                positions = [
                    start_branch(family, *found.root, s * dx, s * dp, LONGEST_STEP / 2)
                    for s in (1, -1)
                ]
                self.follow(family, positions, [sample_at(family, positions[0], stable=False)])

    def describe_unclassified(self) -> str:
        """A sentence on the changes of stability that could not be classified, if there are any."""
        places = [
            *(sample.value for sample in self._unexplained(self._unclassified)),
            *self.doubts,
        ]
        values = ", ".join(dict.fromkeys(f"{value:.6g}" for value in sorted(places)))
        return values and (
            f"Stability changes near {self.parameter} = {values} in a way that is not a simple "
            "fold, crossing or absorbing transition, as on a line of steady states."
        )

    def describe_lost(self, weights: np.ndarray) -> str:
        """Sentences on the branches that could not be followed to their end, if there are any."""
        places = dict.fromkeys(
            f"{self.parameter} = {sample.value:.6g}, at density {sample.shares @ weights:.4g}"
            for sample in self._unexplained(self._lost)
        )
        spent = f" The search ended at its limit of {_ATTEMPTS_IN_ALL:,} steps; narrow the bracket."
        return "; nor past ".join(places) and (
            f"A branch could not be followed past {'; nor past '.join(places)}. Transitions on the "
            f"rest of it are missing.{spent * (self._attempts > _ATTEMPTS_IN_ALL)}"
        )

    def _unexplained(self, samples: list[Sample]) -> list[Sample]:
        """Those that are not at a threshold, as where two strains die out together."""
        near = by_precision(1e-4, 1e-2)
        points = [e.found for e in self.encounters if e.found.kind == "absorbing"]
        return [
            sample
            for sample in samples
            if not any(
                abs(sample.value - point.value) < near * (abs(point.value) + self.high - self.low)
                and np.abs(sample.shares - point.shares).max() < near
                for point in points
            )
        ]


def _passes(branch: list[Sample], value: float, shares: Shares) -> bool:
    """Whether a branch goes through these shares at this value."""
    return any(
        (a.value - value) * (b.value - value) <= 0
        and (np.minimum(a.shares, b.shares) - 1e-3 < shares).all()
        and (shares < np.maximum(a.shares, b.shares) + 1e-3).all()
        for a, b in itertools.pairwise(branch)
    )


def _other_tangent(encounter: Encounter) -> tuple[np.ndarray, float]:
    """Of the two directions in which h stays zero, the one that the arrival did not come by."""
    at, arrival = encounter.found.expansion, on_host(encounter.arrivals[0])
    assert at is not None
    scale = np.array([1.0, arrival.unit])
    curvatures, axes = np.linalg.eigh(at.curvature * np.outer(scale, scale))
    tangents = np.array([[1, 1], [1, -1]]) * np.sqrt(np.abs(curvatures[::-1])) @ axes.T
    came = np.array([np.vdot(at.row, arrival.dx), arrival.dp]) / scale
    du, dp = tangents[np.abs(tangents @ came).argmin()] * scale
    return du * at.eigenvector + dp * at.dx_dp, dp
