"""Find the branches in a bracket, and everything on them. This runs on the host."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxbin.analysis.bifurcation import classify
from jaxbin.analysis.bifurcation.arclength import (
    ABSORBING,
    CROSSING,
    LONGEST_STEP,
    MAX_ATTEMPTS,
    RESOLUTION,
    Position,
    advance,
    pinned_share,
    start_branch,
)
from jaxbin.analysis.bifurcation.classify import LocatedPoint
from jaxbin.analysis.bifurcation.family import Family
from jaxbin.analysis.bifurcation.locate import converge, target_of
from jaxbin.analysis.limit import Limit, find_limit
from jaxbin.analysis.start import Origin
from jaxbin.core.checks import by_precision, float_dtype
from jaxbin.core.compilation import on_host
from jaxbin.core.notices import warn
from jaxbin.core.status import Status

DEFAULT_STARTS = (0.99, 0.01, 0.5)
_INSIDE = (0.5, 0.1, 0.9, 0.01, 0.99)


class BranchSample(NamedTuple):
    """One steady state on a branch."""

    value: float
    density: float
    active_links: float
    stable: bool


@dataclasses.dataclass
class Encounter:
    """A critical point, the arrivals at it, and whether a stable state ends or turns there."""

    found: LocatedPoint
    arrivals: list[Position]
    beside_stable: bool


class BranchExplorer:
    """The branches followed so far, and the critical points met on them.

    `unclassified` has the values at which something happens that could not be classified.
    """

    def __init__(self, family: Family, parameter: str, bar: Any) -> None:
        self.family, self.parameter, self._bar = family, parameter, bar
        self.low, self.high = map(float, np.asarray(family.bracket))
        self.branches: list[list[BranchSample]] = []
        self.encounters: list[Encounter] = []
        self.unclassified: list[float] = []
        self._limits: list[Limit] = []
        self._ends: list[tuple[float, Any]] = []
        self._absorbing = np.flatnonzero(np.asarray(family.middle.traits.absorbing)).tolist()

    def explore(self, origin: Origin | None) -> None:
        """Follow what `origin`, or each default start, reaches at the ends of the bracket.

        Where an end is singular, as a temperature or a noise of 0 is, start a little inside.
        """
        for end, other in ((self.high, self.low), (self.low, self.high)):
            if not self._start(end, origin, (1 if other > end else -1,)):
                any(self._start(end + s * (other - end), origin, (1, -1)) for s in (0.01, 0.1))
        for share in _INSIDE:
            if not self.branches:
                self._start(self.low + share * (self.high - self.low), origin, (1, -1))

    def switch_branches(self) -> None:
        """Leave each crossing along its other branch, unless that has been followed too."""
        for encounter in self.encounters:
            if encounter.found.event == CROSSING and len(encounter.arrivals) == 1:
                dx, dp = _other_tangent(self.family, encounter.found, encounter.arrivals[0])
                encounter.arrivals.append(encounter.arrivals[0])
                positions = [
                    start_branch(
                        self.family, *encounter.found.root, s * dx, s * dp, LONGEST_STEP / 2
                    )
                    for s in (1, -1)
                ]
                self._follow(positions, [_sample(positions[0], stable=False)])

    def add_absorbing_states(self) -> None:
        """Add the branches on which every node is alike. They change stability where others end."""
        for state in self._absorbing:
            ends = [self._settle(p, self.family.seeded(1.0, state)) for p in (self.low, self.high)]
            stable = [not limit.invadable for limit in ends]
            missed = stable[1] != stable[0] ^ (len(self._thresholds(state)) % 2)
            if missed and all(end.absorbed for end in ends):
                self._find_threshold(state, *[self.high, self.low][:: 1 if stable[0] else -1])
            edges, samples = [self.low, *self._thresholds(state), self.high], []
            density = float(state == self.family.middle.observed)
            for index in range(len(edges) - 1):
                values = np.linspace(edges[index], edges[index + 1], 10)
                samples += [
                    BranchSample(p, density, 0.0, stable[0] ^ bool(index % 2)) for p in values
                ]
            self.branches.append(samples)

    def require_steady_states(self) -> None:
        """Explain why nothing could be followed, if that is so."""
        reached = [limit for limit in self._limits if limit.status == 0]
        if self.branches or (reached and all(limit.absorbed for limit in reached)):
            return
        if not reached:
            raise Status(int(self._limits[0].status)).error()
        raise Status.NO_TRANSITION.error(
            "The steady states here are not isolated: they depend on the start, as in SIR, voter "
            "and threshold models, so they form no branches. Use steady_state or cascade."
        )

    def describe_unclassified(self) -> str:
        """A sentence on what could not be classified."""
        values = ", ".join(dict.fromkeys(f"{value:.6g}" for value in sorted(self.unclassified)))
        return (
            f"Stability changes near {self.parameter} = {values} in a way that is not a simple "
            "fold, crossing or absorbing transition, as on a line of steady states."
        )

    def _thresholds(self, state: int) -> list[float]:
        points = (
            encounter.found for encounter in self.encounters if encounter.found.kind == "absorbing"
        )
        return sorted(point.value for point in points if self._commonest(point.root[0]) == state)

    def _commonest(self, x: Any) -> int:
        return int(self.family.middle.shares(on_host(x)).argmax())

    def _find_threshold(self, state: int, invadable: float, stable: float) -> None:
        """Where an absorbing state loses stability to a branch that no start has reached."""
        origin = self.family.seeded(1.0, state)
        limit = self._settle(invadable, origin)
        while abs(invadable - stable) > 1e-3 * min(self.high - self.low, abs(invadable) + 1e-6):
            middle = (invadable + stable) / 2
            trial = self._settle(middle, origin)
            invadable, stable, limit = (
                (middle, stable, trial) if trial.invadable else (invadable, middle, limit)
            )
        rare: Any = np.where(limit.x > 0, 0, limit.reached)
        size = self.family.middle.shares(rare).sum()
        guess: Any = (
            limit.x + rare * (pinned_share() / size),
            np.asarray(invadable, float_dtype()),
        )
        root, converged = converge(self.family, guess, target_of(ABSORBING))
        found = classify.kind_of_root(self.family, root, ABSORBING) if converged else None
        if found is None or found.expansion is None or not self.low <= found.value <= self.high:
            self.unclassified.append(invadable)
            return
        position = start_branch(
            self.family, *root, found.expansion.eigenvector, 0, LONGEST_STEP / 2
        )
        self.encounters.append(Encounter(found, [position], True))
        self._follow([position], [])

    def _settle(self, value: float, origin: Origin) -> Limit:
        return find_limit(self.family.near(np.asarray(value, float_dtype())).system, origin)

    def _start(self, value: float, origin: Origin | None, headings: tuple[int, ...]) -> bool:
        """Follow what the starts reach at this value. Returns whether all found a regular state."""
        origins = [origin] if origin else [self.family.seeded(m) for m in DEFAULT_STARTS]
        limits = [self._settle(value, origin) for origin in origins]
        for state, limit in () if origin else ((int(self.family.seed), limits[0]), (0, limits[1])):
            # If the start near a pure state moved away from it, another steady state may lie
            # between the two. Start from the pure state itself to find it.
            if state not in self._absorbing and 1 - limit.shares[state] > DEFAULT_STARTS[1]:
                limits.append(self._settle(value, self.family.seeded(1.0, state)))
        self._limits += limits
        for limit in limits:
            if limit.status == 0 and limit.isolated and not self._is_known(value, limit):
                self._ends.append((value, limit.x))
                start = (self.family, limit.x, value, 0 * limit.x)
                self._follow([start_branch(*start, heading) for heading in headings], [])
        return all(
            limit.status == 0
            and (limit.isolated or (limit.absorbed and limit.shares.argmax() in self._absorbing))
            for limit in limits
        )

    def _is_known(self, value: float, limit: Limit) -> bool:
        if value in (self.low, self.high):
            return any(p == value and np.abs(limit.x - x).sum() < 1e-6 for p, x in self._ends)
        return any(
            (a.value - value) * (b.value - value) <= 0
            and min(a.density, b.density) - 1e-3
            < limit.observed[0]
            < max(a.density, b.density) + 1e-3
            for branch in self.branches
            for a, b in itertools.pairwise(branch)
        )

    def _follow(self, positions: list[Position], middle: list[BranchSample]) -> None:
        """Walk one way, and then the other way if there is one and the branch is not a loop."""
        samples, closed = self._follow_one_way(positions[0])
        before = (
            self._follow_one_way(positions[1])[0][::-1] if len(positions) > 1 and not closed else []
        )
        if samples or before:
            self.branches.append(before + middle + samples)

    def _follow_one_way(self, position: Position) -> tuple[list[BranchSample], bool]:
        samples: list[BranchSample] = []
        oscillates, position = None, on_host(position)
        for _ in range(MAX_ATTEMPTS):
            before, (position, hessenberg) = position, advance(self.family, position, True)
            self._bar.update()
            if position.moved:
                rates = classify.decay_rates(hessenberg)
                # A critical point has one neutral direction. With more the dynamics are freezing,
                # as towards zero temperature, and rounding would soon fake a change of sign.
                if (np.abs(rates) < by_precision(1e-9, 1e-5) * position.rate_scale).sum() > 1:
                    position = before
                    break
                stable = bool(position.sign > 0 and (rates.real > 0).all())
                found, oscillating = None, classify.oscillation_decay(rates) < 0
                if position.event:
                    found = classify.identify(self.family, before, position)
                    if found is None and position.event != ABSORBING and position.resolution > 1e-6:
                        position = before._replace(resolution=before.resolution / 16)
                        continue
                    if found is None and (stable or (samples and samples[-1].stable)):
                        self.unclassified.append(float(position.p))
                    position = position._replace(resolution=0 * position.resolution + RESOLUTION)
                elif oscillates not in (None, oscillating):
                    found = classify.identify_hopf(self.family, before)
                if found and self._record_point(found, position, samples, stable):
                    return samples, True
                oscillates = oscillating
                samples.append(_sample(position, stable))
            if position.finished:
                break
        self._ends.append((float(position.p), position.x))
        if (position.stalled or not position.finished) and position.minority > pinned_share():
            warn(
                f"A branch could not be followed past {self.parameter} = {float(position.p):.6g}, "
                f"at density {position.observed[0]:.4g}. Transitions on the rest of it are missing."
            )
        return samples, False

    def _record_point(
        self, found: LocatedPoint, position: Position, samples: list[BranchSample], stable: bool
    ) -> bool:
        """Record a critical point. Returns whether the walk has been all the way round."""
        beside_stable = stable or found.kind == "absorbing" or samples[-1].stable
        if found.kind != "absorbing":
            there = start_branch(self.family, *found.root, position.dx, position.dp)
            samples.append(_sample(there, samples[-1].stable))
        for encounter in self.encounters:
            known = encounter.found
            same_value = abs(known.value - found.value) < 1e-6 * (position.unit + abs(found.value))
            if (
                known.kind == found.kind
                and same_value
                and abs(known.density - found.density) < 1e-5
            ):
                encounter.arrivals.append(position)
                encounter.beside_stable |= beside_stable
                return len(encounter.arrivals) > 2
        self.encounters.append(Encounter(found, [position], beside_stable))
        return False


def _sample(position: Position, stable: bool) -> BranchSample:
    return BranchSample(float(position.p), *np.asarray(position.observed).tolist(), stable)  # type: ignore


def _other_tangent(
    family: Family, found: LocatedPoint, arrival: Position
) -> tuple[np.ndarray, float]:
    """Of the two directions in which h stays zero, the one that the arrival did not come by."""
    assert found.expansion is not None
    at, scale = found.expansion, np.array([1.0, arrival.unit])
    curvatures, axes = np.linalg.eigh(at.curvature * np.outer(scale, scale))
    tangents = np.array([[1, 1], [1, -1]]) * np.sqrt(np.abs(curvatures[::-1])) @ axes.T
    came = np.array([family.middle.density(arrival.dx), arrival.dp]) / scale
    du, dp = tangents[np.abs(tangents @ came).argmin()] * scale
    return du * at.eigenvector + dp * at.dx_dp, dp
