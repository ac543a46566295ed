"""Find the branches in a bracket, and everything on them. This runs on the host."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence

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
from jaxbin.analysis.bifurcation.survey import (
    Survey,
    Trail,
    invaders_of,
    is_threshold_of,
    resting_state,
    sign_of,
    smallest_sets,
)
from jaxbin.analysis.bifurcation.thresholds import Background, invade
from jaxbin.analysis.bifurcation.walk import Sample, Walk, sample_at
from jaxbin.analysis.limit import Limit, find_limit
from jaxbin.analysis.residents import present_in
from jaxbin.analysis.start import Origin
from jaxbin.closures.rarity import minority_of
from jaxbin.closures.space import Shares, Variables
from jaxbin.core.checks import by_precision, float_dtype
from jaxbin.core.compilation import on_host
from jaxbin.core.status import Status
from jaxbin.models._move_graph import States

_INSIDE = (0.5, 0.1, 0.9, 0.01, 0.99)
_ATTEMPTS_IN_ALL = 3 * MAX_ATTEMPTS
_VALUES_SURVEYED = 7


@dataclasses.dataclass
class Encounter:
    """A critical point, the arrivals at it, and whether a stable state ends or turns there."""

    found: LocatedPoint
    arrivals: list[Position]
    beside_stable: bool


class BranchExplorer:
    """The branches followed so far, and the critical points met on them.

    If it keeps `to_start`, it sets out from the user's start, and otherwise from several.
    """

    def __init__(self, family: Family, parameter: str, to_start: bool, bar: tqdm) -> None:
        self.family, self.parameter, self.to_start, self._bar = family, parameter, to_start, bar
        self.low, self.high = map(float, np.asarray(family.bracket))
        self.branches: list[list[Sample]] = []
        self.encounters: list[Encounter] = []
        self._unclassified: list[Sample] = []
        self._lost: list[Sample] = []
        self._doubts: list[float] = []
        self._limits: list[Limit] = []
        self._ends: list[tuple[float, Variables]] = []
        self._attempts, self._graph = 0, family.structure.graph
        self._absorbing = ~self._graph.possible(self._graph.each).any(1)

    def search(self, whole: bool) -> None:
        """Follow what the starts lead to; and for the `whole` diagram, all that touches it too."""
        # Where no node ever returns to a state, every steady state depends on its path.
        if len(self._absorbing) == 2 or self._graph.later(self._graph.every).diagonal().any():
            self._explore()
        if len(self._absorbing) == 2:
            self._require_steady_states()
        if whole:
            self._switch_branches()
        for index in range(len(self.branches)) if whole else ():
            self._survey_branch(index)
        if whole:
            self._survey_absorbing_states()
        if self.to_start or len(self._absorbing) > 2:
            self._survey_start(whole)
        if whole:
            self._switch_branches()
            self._demote_invadable()
        if not self.encounters and self._limits:
            self._require_steady_states()

    # Starts

    def _explore(self) -> None:
        """Start at the ends of the bracket. Where one is singular, start a little inside."""
        for end, other in ((self.high, self.low), (self.low, self.high)):
            if not self._start(end, (1 if other > end else -1,)):
                any(self._start(end + s * (other - end), (1, -1)) for s in (0.01, 0.1))
        for share in _INSIDE:
            if not self.branches:
                self._start(self.low + share * (self.high - self.low), (1, -1))

    def _settle(self, value: float, origin: Origin) -> Limit:
        system = self.family.near(np.asarray(value, float_dtype())).system
        return find_limit(system, origin, closable=self._graph.every)

    def _limits_at(self, value: float) -> list[Limit]:
        family, each = self.family, self._graph.each
        if self.to_start:
            return [self._settle(value, family.origin(value))]
        weights = [*family.default_weights()]
        if len(each) > 2:
            weights += [1.0 * ~own for own in smallest_sets(family, self._graph.every)[::-1]]
        limits = [self._settle(value, family.mixed(row, value)) for row in weights]
        for state, limit in ((int(family.structure.seed), limits[0]), (0, limits[1])):
            # If the start near a pure state moved away from it, another steady state may lie
            # between the two. Start from the pure state itself to find it.
            if not self._absorbing[state] and limit.shares[state] < weights[0].max():
                limits.append(self._settle(value, family.mixed(1.0 * each[state], value)))
        return limits

    def _start(self, value: float, headings: tuple[int, ...]) -> bool:
        """Follow what the starts reach at this value. Returns whether all found a regular state."""
        limits = self._limits_at(value)
        self._limits += limits
        for limit in limits:
            if limit.status == 0 and limit.isolated and not self._is_known(value, limit):
                self._ends.append((value, limit.x))
                family = self.family.without(limit.empty)
                start = (family, limit.x, value, 0 * limit.x)
                self._follow(family, [start_branch(*start, heading) for heading in headings], [])
        return all(
            limit.status == 0
            and (limit.isolated or (limit.absorbed and self._absorbing[limit.shares.argmax()]))
            for limit in limits
        )

    def _is_known(self, value: float, limit: Limit) -> bool:
        if value in (self.low, self.high):
            return any(p == value and np.abs(limit.x - x).sum() < 1e-6 for p, x in self._ends)
        return any(_passes(branch, value, limit.shares) for branch in self.branches)

    def _require_steady_states(self) -> None:
        """Explain why nothing could be followed, if that is so."""
        reached = [limit for limit in self._limits if limit.status == 0]
        is_isolated = any(limit.isolated for limit in reached) and bool(self.branches)
        if is_isolated or (reached and all(limit.absorbed for limit in reached)):
            return
        if not reached:
            raise Status(int(self._limits[0].status)).error()
        raise Status.NO_TRANSITION.error(
            "The steady states here are not isolated: they depend on the start, as in voter and "
            "threshold models, so they form no branches. Use steady_state or cascade."
        )

    # Branches

    def _follow(self, family: Family, positions: list[Position], middle: list[Sample]) -> None:
        """Walk one way, and then the other way if there is one and the branch is not a loop."""
        onward = self._walk(family, positions[0])
        back = len(positions) > 1 and not onward.closed
        before = self._walk(family, positions[1]).samples[::-1] if back else []
        if onward.samples or before:
            self.branches.append(before + middle + onward.samples)

    def _walk(self, family: Family, position: Position) -> Walk:
        walk = Walk(family, position, self._meet, self._may_step)
        self._ends.append((float(walk.position.p), walk.position.x))
        self._unclassified += walk.unclassified
        if walk.lost and minority_of(walk.position.shares) > pinned_share():
            self._lost.append(sample_at(family, walk.position, False))
        return walk

    def _may_step(self) -> bool:
        self._bar.update()
        self._attempts += 1
        return self._attempts <= _ATTEMPTS_IN_ALL

    def _meet(self, found: LocatedPoint, position: Position | None, beside_stable: bool) -> bool:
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

    def _switch_branches(self) -> None:
        """Leave each crossing along its other branch, unless that has been followed too."""
        for encounter in self.encounters:
            found = encounter.found
            if found.target.event != CROSSING or len(encounter.arrivals) != 1:
                continue
            encounter.arrivals.append(encounter.arrivals[0])
            # Where several eigenvalues cross, a branch can pass with no sign of it.
            passing = sum(_passes(branch, found.value, found.shares) for branch in self.branches)
            if not found.target.shift or passing < 2:
                family, (dx, dp) = self.family.without(found.empty), _other_tangent(encounter)
                positions = [
                    start_branch(family, *found.root, s * dx, s * dp, LONGEST_STEP / 2)
                    for s in (1, -1)
                ]
                self._follow(family, positions, [sample_at(family, positions[0], stable=False)])

    # Thresholds

    def _survey(
        self,
        trail: Trail,
        values: Sequence[float],
        follow: bool,
        signs: Sequence[int] | None = None,
        beside_stable: bool = True,
    ) -> Survey:
        """Find the thresholds on a trail, and perhaps `follow` the branches that begin there."""
        known = [encounter.found for encounter in self.encounters]
        survey = Survey(self.family, trail, values, known, signs)
        self._doubts += survey.doubts
        for found in survey.found:
            self._meet(found, None, beside_stable)
            if follow and found.expansion is not None:
                family, heading = self.family.without(found.empty), found.expansion.eigenvector
                position = start_branch(family, *found.root, heading, 0, LONGEST_STEP / 2)
                self._follow(family, [position], [])
        return survey

    def _survey_branch(self, index: int) -> None:
        """Where the states that a branch lacks can invade it, it is not stable."""
        samples: list[Sample] = []
        for stable, run in itertools.groupby(self.branches[index], lambda sample: sample.stable):
            stretch = list(run)
            if stable and stretch[0].x is not None:
                ordered = np.sort([sample.value for sample in stretch])
                values = np.unique(np.quantile(ordered, np.linspace(0, 1, _VALUES_SURVEYED)))
                surveys = [
                    self._survey(functools.partial(_nearest, stretch, own), values.tolist(), True)
                    for own in invaders_of(self.family, stretch[0].shares == 0)
                ]
                stretch = [s._replace(stable=_resists(surveys, s.value)) for s in stretch]
            samples += stretch
        self.branches[index] = samples

    def _survey_absorbing_states(self) -> None:
        """Add the branches on which every node is alike. They change stability where others end."""
        family, chosen = self.family, self._absorbing & ~self.family.structure.parts.any()
        if len(chosen) > 2 and (self.to_start or family.shifts is not None):
            chosen &= sum(limit.shares == 1 for limit in self._limits) > 0
        for alone in self._graph.each[chosen]:
            values, signs = self._values(), None
            if len(alone) == 2:  # a tiny seed has been followed, and no more need be compiled
                values = [self.low, self.high]
                ends = [self._settle(p, family.mixed(1.0 * alone, p)) for p in values]
                signs = [int(end.absorbed) * (2 * int(end.invadable) - 1) for end in ends]
            surveys = [
                self._survey(_always(Background(own, mixed=1.0 * alone)), values, True, signs)
                for own in invaders_of(family, ~alone)
            ]
            self._add_at_rest(surveys, lambda p, alone=alone: (1.0 * alone, 0.0))  # type: ignore[misc]

    def _add_at_rest(
        self, surveys: list[Survey], state_at: Callable[[float], tuple[Shares, float]]
    ) -> None:
        """Add a branch on which nothing moves, from its shares and its active links."""
        edges = sorted([self.low, *(p for survey in surveys for p in survey.edges), self.high])
        self.branches.append(
            [
                Sample(p, *state_at(p), _resists(surveys, (low + high) / 2))
                for low, high in itertools.pairwise(edges)
                for p in np.linspace(low, high, 10)
            ]
        )

    def _survey_start(self, whole: bool) -> None:
        """The thresholds of the sets that the start lacks, or loses on its way."""
        family, graph, middle = self.family, self._graph, (self.low + self.high) / 2
        seeded = graph.reach(present_in(family.middle, family.origin(middle)))
        for own in smallest_sets(family, graph.every):
            background = Background(own)
            residents = graph.reach(present_in(family.middle, background.origin(family, middle)))
            lacked = [limit.shares[own].sum() == 0 for limit in self._limits]
            others = invaders_of(family, ~residents)
            if not any((own == other).all() for other in others):
                continue
            state_at = functools.partial(resting_state, family, background)
            is_at_rest = whole and not graph.possible(residents).any()
            if is_at_rest and any(_passes(b, middle, state_at(middle)[0]) for b in self.branches):
                continue
            if whole or any(lacked) or not lacked:
                is_meant = not self.to_start or bool((seeded & own).any())
                surveys = [self._survey(_always(background), self._values(), whole, None, is_meant)]
                if is_at_rest:
                    self._add_at_rest(surveys, state_at)

    def _values(self) -> list[float]:
        return np.linspace(self.low, self.high, _VALUES_SURVEYED).tolist()

    def _demote_invadable(self) -> None:
        """A critical point is not beside a stable state if some other set can invade it."""
        for encounter in self.encounters:
            found = encounter.found
            x = found.root[0] if found.expansion is None else found.expansion.x
            for own in invaders_of(self.family, found.shares == 0):
                if not is_threshold_of(self.family, own, found):
                    trial = invade(self.family, Background(own, x), found.value)
                    encounter.beside_stable &= sign_of(trial) < 1

    # What is missing

    def describe_unclassified(self) -> str:
        """A sentence on the changes of stability that could not be classified, if there are any."""
        places = [
            *(sample.value for sample in self._unexplained(self._unclassified)),
            *self._doubts,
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


def _always(background: Background) -> Trail:
    return lambda p: background


def _nearest(stretch: list[Sample], invading: States, p: float) -> Background:
    return Background(invading, min(stretch, key=lambda sample: abs(sample.value - p)).x)


def _resists(surveys: list[Survey], p: float) -> bool:
    return not any(survey.invades(p) for survey in surveys)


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
