"""Find the branches in a bracket, and everything on them. This runs on the host."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxbin.analysis.bifurcation.classify import (
    Found,
    decay_rates,
    identify,
    identify_hopf,
    oscillation_decay,
)
from jaxbin.analysis.bifurcation.family import Family
from jaxbin.analysis.bifurcation.walk import (
    CROSSING,
    LONGEST_STEP,
    MAX_ATTEMPTS,
    Walker,
    advance,
    pinned_share,
    set_out,
)
from jaxbin.analysis.limit import Limit, find_limit
from jaxbin.closures.dynamics import Dynamics
from jaxbin.closures.state import State
from jaxbin.core.checks import by_precision
from jaxbin.core.compilation import compiled
from jaxbin.core.notices import warn
from jaxbin.core.progress import progress_bar
from jaxbin.core.status import Status

_INSIDE = (0.5, 0.1, 0.9, 0.01, 0.99)


class Sample(NamedTuple):
    """One steady state on a branch."""

    value: float
    density: float
    active_links: float
    stable: bool


@compiled(Family.work)
def _settle(family: Family, value: Any, initial: Any) -> tuple[Limit, Array, Array]:
    middle = Dynamics(family.problem)
    return find_limit(family.at(value), initial), middle.absorbing, middle.pace


@compiled(lambda state: state.values.size)
def _observe(state: State) -> tuple[Array, Array]:
    return state.density, state.active_links


class Survey:
    """The branches followed so far, and the critical points met on them."""

    def __init__(self, family: Family, progress: bool | None) -> None:
        self.family = jax.tree.map(lambda x: jax.device_put(x) if eqx.is_array(x) else x, family)
        self.low, self.high = map(float, np.asarray(family.bracket))
        self.branches: list[list[Sample]] = []
        self.found: list[Found] = []
        self.limits: list[Limit] = []
        self._arrivals: list[list[Walker]] = []
        self._ends: list[tuple[float, np.ndarray]] = []
        self._absorbing: Any = ()
        self._pace: Any = 1.0
        self._bar = progress_bar(None, "continuation", progress)

    def __enter__(self) -> "Survey":
        return self

    def __exit__(self, *_: Any) -> None:
        self._bar.close()

    def explore(self, initials: Sequence[Any]) -> None:
        """Follow what these starts reach at the ends of the bracket or, failing that, inside it."""
        for value, headings in ((self.high, (-1,)), (self.low, (1,))):
            for initial in initials:
                self._start(value, initial, headings)
        for share in _INSIDE:
            for initial in () if self.branches else initials:
                self._start(self.low + share * (self.high - self.low), initial, (1, -1))

    def switch_branches(self) -> None:
        """Leave each crossing along its other branch, unless that has been followed too."""
        for found, arrivals in zip(self.found, self._arrivals, strict=False):
            if found.event == CROSSING and len(arrivals) == 1:
                dx, dp = _other_tangent(found, arrivals[0], self.high - self.low)
                arrivals.append(arrivals[0])
                self._follow(
                    [set_out(*found.root, s * dx, s * dp, LONGEST_STEP / 2) for s in (1, -1)],
                    [self._sample(*found.root, stable=False)],
                )

    def add_absorbing_states(self) -> None:
        """Add the branches on which every node is alike. They change stability where others end."""
        for state in np.flatnonzero(self._absorbing).tolist():
            ends = [
                _settle(self.family, np.float64(p), np.float64(state))[0]
                for p in (self.low, self.high)
            ]
            on_it = [f.point for f in self.found if f.point.kind == "absorbing"]
            turns = sorted(float(point.value) for point in on_it if round(point.density) == state)
            stable = [not limit.fragile for limit in ends]
            if stable[1] != stable[0] ^ (len(turns) % 2) and all(end.absorbed for end in ends):
                raise Status.NEUTRAL.error(
                    f"The absorbing state of density {state} changes stability in the bracket, but "
                    "no branch of isolated steady states meets it there."
                )
            edges, samples = [self.low, *turns, self.high], []
            for index in range(len(edges) - 1):
                attracts = stable[0] ^ bool(index % 2)
                values = np.linspace(edges[index], edges[index + 1], 10)
                samples += [Sample(value, state, 0.0, attracts) for value in values]
            self.branches.append(samples)

    def require_steady_states(self) -> None:
        """Explain why nothing could be followed, if that is so."""
        reached = [limit for limit in self.limits if limit.status == 0]
        if self.branches or (reached and all(limit.absorbed for limit in reached)):
            return
        if not reached:
            raise Status(int(self.limits[0].status)).error()
        raise Status.NO_TRANSITION.error(
            "The steady states here are not isolated: they depend on the start, as in voter and "
            "threshold models, so they form no branches. Use steady_state or cascade."
        )

    def _start(self, value: float, initial: Array | State, headings: tuple[int, ...]) -> None:
        limit, self._absorbing, self._pace = _settle(self.family, np.float64(value), initial)
        self.limits.append(limit)
        x = np.asarray(limit.x)
        if limit.status or not limit.isolated:
            return
        if not any(p == value and np.abs(x - end).sum() < 1e-4 for p, end in self._ends):
            self._ends.append((value, x))
            self._follow([set_out(x, value, 0 * x, heading) for heading in headings], [])

    def _follow(self, walkers: list[Walker], middle: list[Sample]) -> None:
        """Walk one way, and then the other way if there is one and the branch is not a loop."""
        samples, closed = self._walk(walkers[0])
        before = self._walk(walkers[1])[0][::-1] if len(walkers) > 1 and not closed else []
        if samples or before:
            self.branches.append(before + middle + samples)

    def _walk(self, walker: Walker) -> tuple[list[Sample], bool]:
        samples: list[Sample] = []
        oscillates = None
        for _ in range(MAX_ATTEMPTS):
            before, (walker, hessenberg) = walker, advance(self.family, walker, True)
            self._bar.update()
            if walker.moved:
                oscillated, oscillates = oscillates, oscillation_decay(hessenberg) < 0
                if walker.event and self._meet(
                    identify(self.family, before, walker), walker, samples
                ):
                    return samples, True
                if oscillated not in (None, oscillates) and not walker.event:
                    self._meet(identify_hopf(self.family, before), walker, samples)
                rates = decay_rates(hessenberg)
                stable = walker.sign > 0 and (rates.real > 0).all()
                samples.append(self._sample(walker.x, walker.p, bool(stable)))
                # A critical point has one neutral direction. With more the dynamics are freezing,
                # as towards zero temperature, and rounding would soon fake a change of sign.
                if (np.abs(rates) < by_precision(1e-9, 1e-5) * float(self._pace)).sum() > 1:
                    break
            if walker.finished:
                break
        x = np.asarray(walker.x)
        self._ends.append((float(walker.p), x))
        if (walker.stalled or not walker.finished) and x.sum(1).min() > pinned_share():
            warn(
                f"A branch could not be followed past {self.family.parameter} = "
                f"{float(walker.p):.6g}, at density {x[1].sum():.4g}. Transitions on the rest of "
                "it are missing."
            )
        return samples, False

    def _meet(self, found: Found, walker: Walker, samples: list[Sample]) -> bool:
        """Record a critical point. Returns whether the walk has been all the way round."""
        point = found.point
        if point.kind != "absorbing":
            samples.append(self._sample(*found.root, samples[-1].stable))
        for known, arrivals in zip(self.found, self._arrivals, strict=True):
            same_value = abs(known.point.value - point.value) < 1e-5 * (self.high - self.low)
            if same_value and abs(known.point.density - point.density) < 1e-4:
                arrivals.append(walker)
                return len(arrivals) > 2
        self.found.append(found)
        self._arrivals.append([walker])
        return False

    def _sample(self, x: Array, value: Array, stable: bool) -> Sample:
        density, active_links = _observe(self.family.problem.state(x))
        return Sample(float(value), float(density), float(active_links), stable)


def _other_tangent(found: Found, arrival: Walker, width: float) -> tuple[np.ndarray, float]:
    """Of the two directions in which h stays zero, the one that the walker did not come by."""
    assert found.expansion is not None
    scale = np.array([1.0, width])
    curvatures, axes = np.linalg.eigh(
        np.asarray(found.expansion.curvature) * np.outer(scale, scale)
    )
    tangents = np.array([[1, 1], [1, -1]]) * np.sqrt(np.abs(curvatures[::-1])) @ axes.T
    came = np.array([np.asarray(arrival.dx)[1].sum(), float(arrival.dp) / width])
    du, dp = tangents[np.abs(tangents @ came).argmin()] * scale
    return du * np.asarray(found.expansion.eigenvector) + dp * np.asarray(
        found.expansion.follower
    ), dp
