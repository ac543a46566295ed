"""One walk along a branch of steady states, and what it meets. This runs on the host."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxbin.analysis.bifurcation import classify
from jaxbin.analysis.bifurcation.arclength import (
    ABSORBING,
    CROSSING,
    MAX_ATTEMPTS,
    RESOLUTION,
    Position,
    advance,
    start_branch,
)
from jaxbin.analysis.bifurcation.classify import LocatedPoint
from jaxbin.analysis.bifurcation.family import Family
from jaxbin.closures.space import Shares, Variables
from jaxbin.core.checks import by_precision
from jaxbin.core.compilation import on_host

# A walk that needs so many attempts to get as far as `RESOLUTION` is getting nowhere.
_CRAWL = 300


class Sample(NamedTuple):
    """One steady state on a branch. It keeps x only where some states are empty."""

    value: float
    shares: Shares
    active_links: float
    stable: bool
    x: Variables | None = None


def sample_at(family: Family, position: Position, stable: bool) -> Sample:
    """The sample of a position."""
    p, shares, links, x = on_host((position.p, position.shares, position.active_links, position.x))
    return Sample(float(p), shares, float(links), stable, x if family.empty.any() else None)


class Walk:
    """It ends at `position`. It is `lost` if the branch goes on, and `closed` if that is a loop.

    `meet(point, position, beside_stable)` hears of each critical point, and says whether the walk
    has been all the way round. `unclassified` has the changes of stability that fit no kind.
    """

    def __init__(
        self,
        family: Family,
        position: Position,
        meet: Callable[[LocatedPoint, Position, bool], bool],
        may_step: Callable[[], bool],
    ) -> None:
        self._family, self._meet, self.position = family, meet, on_host(position)
        self.samples: list[Sample] = []
        self.unclassified: list[Sample] = []
        self.closed = False
        self._rates: np.ndarray | None = None
        distance, crawled = 0.0, 0
        for _ in range(MAX_ATTEMPTS):
            if self.position.finished or self.closed or crawled > _CRAWL or not may_step():
                break
            before, (after, hessenberg) = self.position, advance(family, self.position, True)
            if not after.moved:
                self.position = after
            elif self._freezes(after, rates := classify.decay_rates(hessenberg)):
                break
            else:
                self.position = self._arrive(before, after, rates)
                distance += float(before.step) * bool(self.position.p != before.p)
            distance, crawled = (0.0, 0) if distance > RESOLUTION else (distance, crawled + 1)
        self.lost = not self.closed and bool(self.position.stalled or not self.position.finished)

    @staticmethod
    def _freezes(position: Position, rates: np.ndarray) -> bool:
        """Whether the rates turn into steps, as near zero temperature. Rounding then fakes signs.

        Either the dynamics all but stop, or they leave the state in next to no time.
        """
        explodes = bool((rates.real < -by_precision(1e6, 1e4) * position.rate_scale).any())
        return (
            explodes or (np.abs(rates) < by_precision(1e-9, 1e-5) * position.rate_scale).sum() > 1
        )

    def _arrive(self, before: Position, after: Position, rates: np.ndarray) -> Position:
        """Record a step, and return its end; or else its start, to take it again with more care."""
        stable, found = bool(after.sign > 0 and (rates.real > 0).all()), None
        was_stable = bool(self.samples) and self.samples[-1].stable
        if not after.event and self.samples and stable != was_stable and self._turned(rates):
            # An even number of eigenvalues have crossed together, so the determinant kept its sign.
            if before.step > before.resolution:
                return before._replace(step=before.step / 2)
            after = after._replace(event=np.int32(CROSSING))  # type: ignore[arg-type]
        if after.event:
            found = classify.identify(self._family, before, after)
            if found is None and after.event != ABSORBING and after.resolution > 1e-6:
                return before._replace(resolution=before.resolution / 16)
            if found is None and (stable or was_stable):
                self.unclassified.append(sample_at(self._family, after, stable))
            after = after._replace(resolution=0 * after.resolution + RESOLUTION)
        elif self._rates is not None and _oscillates(self._rates) != _oscillates(rates):
            found = classify.identify_hopf(self._family, before)
        if found and found.kind != "absorbing":
            there = start_branch(self._family, *found.root, after.dx, after.dp)
            self.samples.append(sample_at(self._family, there, was_stable))
        self.closed = bool(found and self._meet(found, after, stable or was_stable))
        if not self.closed:
            self.samples.append(sample_at(self._family, after, stable))
        self._rates = rates
        return after

    def _turned(self, rates: np.ndarray) -> bool:
        """Whether the real eigenvalue nearest to zero has changed its sign."""
        assert self._rates is not None
        return classify.slowest_real(self._rates) * classify.slowest_real(rates) < 0


def _oscillates(rates: np.ndarray) -> bool:
    return classify.oscillation_decay(rates) < 0
