"""Where a search along one parameter sets out from, and what it surveys. It runs on the host."""

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from jaxbin.analysis.bifurcation.arclength import (
    LONGEST_STEP,
    start_branch,
)
from jaxbin.analysis.bifurcation.branches import Atlas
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
from jaxbin.analysis.bifurcation.walk import Sample
from jaxbin.analysis.limit import Limit, find_limit
from jaxbin.analysis.residents import present_in
from jaxbin.analysis.start import Origin
from jaxbin.closures.space import Shares
from jaxbin.core.checks import float_dtype
from jaxbin.core.status import Status
from jaxbin.models._move_graph import States

_INSIDE = (0.5, 0.1, 0.9, 0.01, 0.99)
_VALUES_SURVEYED = 7


class Explorer:
    """It fills an atlas: from the user's start if it keeps `to_start`, or else from several."""

    def __init__(self, atlas: Atlas, to_start: bool) -> None:
        self.atlas, self.family, self.to_start = atlas, atlas.family, to_start
        self.low, self.high, self._graph = atlas.low, atlas.high, atlas.family.structure.graph
        self._limits: list[Limit] = []
        self._absorbing = ~self._graph.possible(self._graph.each).any(1)

    def search(self, whole: bool) -> None:
        """Follow what the starts lead to; and for the `whole` diagram, all that touches it too."""
        # Where no node ever returns to a state, every steady state depends on its path.
        if len(self._absorbing) == 2 or self._graph.later(self._graph.every).diagonal().any():
            self._explore()
        if len(self._absorbing) == 2:
            self._require_steady_states()
        if whole:
            self.atlas.switch_branches()
        for index in range(len(self.atlas.branches)) if whole else ():
            self._survey_branch(index)
        if whole:
            self._survey_absorbing_states()
        if self.to_start or len(self._absorbing) > 2:
            self._survey_start(whole)
        if whole:
            self.atlas.switch_branches()
            self._demote_invadable()
        if not self.atlas.encounters and self._limits:
            self._require_steady_states()

    # Starts

    def _explore(self) -> None:
        """Start at the ends of the bracket. Where one is singular, start a little inside."""
        for end, other in ((self.high, self.low), (self.low, self.high)):
            if not self._start(end, (1 if other > end else -1,)):
                any(self._start(end + s * (other - end), (1, -1)) for s in (0.01, 0.1))
        for share in _INSIDE:
            if not self.atlas.branches:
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
                self.atlas.ends.append((value, limit.x))
                family = self.family.without(limit.empty)
                start = (family, limit.x, value, 0 * limit.x)
                self.atlas.follow(
                    family, [start_branch(*start, heading) for heading in headings], []
                )
        return all(
            limit.status == 0
            and (limit.isolated or (limit.absorbed and self._absorbing[limit.shares.argmax()]))
            for limit in limits
        )

    def _is_known(self, value: float, limit: Limit) -> bool:
        if value in (self.low, self.high):
            return any(p == value and np.abs(limit.x - x).sum() < 1e-6 for p, x in self.atlas.ends)
        return self.atlas.passing(value, limit.shares) > 0

    def _require_steady_states(self) -> None:
        """Explain why nothing could be followed, if that is so."""
        reached = [limit for limit in self._limits if limit.status == 0]
        is_isolated = any(limit.isolated for limit in reached) and bool(self.atlas.branches)
        if is_isolated or (reached and all(limit.absorbed for limit in reached)):
            return
        if not reached:
            raise Status(int(self._limits[0].status)).error()
        raise Status.NO_TRANSITION.error(
            "The steady states here are not isolated: they depend on the start, as in voter and "
            "threshold models, so they form no branches. Use steady_state or cascade."
        )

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
        known = [encounter.found for encounter in self.atlas.encounters]
        survey = Survey(self.family, trail, values, known, signs)
        self.atlas.doubts += survey.doubts
        for found in survey.found:
            self.atlas.meet(found, None, beside_stable)
            if follow and found.expansion is not None:
                family, heading = self.family.without(found.empty), found.expansion.eigenvector
                position = start_branch(family, *found.root, heading, 0, LONGEST_STEP / 2)
                self.atlas.follow(family, [position], [])
        return survey

    def _survey_branch(self, index: int) -> None:
        """Where the states that a branch lacks can invade it, it is not stable."""
        samples: list[Sample] = []
        for stable, run in itertools.groupby(
            self.atlas.branches[index], lambda sample: sample.stable
        ):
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
        self.atlas.branches[index] = samples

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
        self.atlas.branches.append(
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
            if is_at_rest and self.atlas.passing(middle, state_at(middle)[0]):
                continue
            is_met = any(is_threshold_of(family, own, e.found) for e in self.atlas.encounters)
            if whole or ((any(lacked) or not lacked) and not is_met):
                is_meant = not self.to_start or bool((seeded & own).any())
                surveys = [self._survey(_always(background), self._values(), whole, None, is_meant)]
                if is_at_rest:
                    self._add_at_rest(surveys, state_at)

    def _values(self) -> list[float]:
        return np.linspace(self.low, self.high, _VALUES_SURVEYED).tolist()

    def _demote_invadable(self) -> None:
        """A critical point is not beside a stable state if some other set can invade it."""
        for encounter in self.atlas.encounters:
            found = encounter.found
            x = found.root[0] if found.expansion is None else found.expansion.x
            for own in invaders_of(self.family, found.shares == 0):
                if not is_threshold_of(self.family, own, found):
                    trial = invade(self.family, Background(own, x), found.value)
                    encounter.beside_stable &= sign_of(trial) < 1


def _always(background: Background) -> Trail:
    return lambda p: background


def _nearest(stretch: list[Sample], invading: States, p: float) -> Background:
    return Background(invading, min(stretch, key=lambda sample: abs(sample.value - p)).x)


def _resists(surveys: list[Survey], p: float) -> bool:
    return not any(survey.invades(p) for survey in surveys)
