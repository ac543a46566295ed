"""Minima at which the time of a switch equals a time of the data.

A point feels a switch only if that comes before it. So the misfit has a kink at each time of the
data, and a minimum there has no slope of 0 by which a search could know it.
"""

import functools

import numpy as np

from jaxbin.fitting.objective import Objective
from jaxbin.fitting.search import Evaluate, Method, Search, Trial, Vector

_NEAR = 1e-3  # of the shortest interval in the data


def search_with_kinks(search: Search, method: Method, objective: Objective) -> Search:
    """Run a search by this `method`, and go on where it stalls at kinks.

    Those times are pinned while the rest is fitted. If the misfit then rises on both sides of each,
    that is the minimum. Otherwise the search goes on from the side where it falls.
    """
    evaluate, pins = search.evaluate, dict[int, list[float]]()

    def has_new_kink(trial: Trial) -> bool:
        return not _kinks(objective, trial).keys() <= pins.keys()

    while True:
        search.is_stalled = has_new_kink
        method(search)
        here = search.best
        if search.exhausted:
            break
        if search.converged:
            start = min(_beside(evaluate, here, pins), key=lambda t: t.loss, default=None)
            if start is None or start.loss >= here.loss:
                break
            pins, search = {}, search.resumed(evaluate, start)
        else:
            found = _kinks(objective, here)
            pinned = functools.partial(_pinned, evaluate, {i: at[1] for i, at in found.items()})
            if not has_new_kink(here) or not (start := pinned(here.coordinates)):
                break
            pins, search = found, search.resumed(pinned, start)
        search.steps += 1
    if pins:  # the errors need the slopes in those times too
        search.restate(evaluate(here.coordinates) or here)
    return search


def _kinks(objective: Objective, trial: Trial) -> dict[int, list[float]]:
    """For each time at a kink, its coordinates just before, at and just after that."""
    timed = [i for i, unknown in enumerate(objective.unknowns.each) if unknown.is_time]
    ts = objective.unknowns.ts
    if not timed or ts is None or len(ts := np.unique(np.append(0, ts))) < 3:
        return {}
    near, values = _NEAR * np.diff(ts).min(), objective.space.values(trial.coordinates)
    return {
        i: [objective.space.coordinate(i, t + side * near) for side in (-2, 0, 2)]
        for i in timed
        for t in ts[1:-1][np.abs(ts[1:-1] - values[i]) < near]
    }


def _beside(evaluate: Evaluate, trial: Trial, pins: dict[int, list[float]]) -> list[Trial]:
    """Trials with the pinned times all just before their kinks, all just after, and downhill."""

    def moved(changes: dict[int, float]) -> Trial | None:
        return evaluate(_with(trial.coordinates, changes)) if changes else None

    before, after = (moved({i: at[side] for i, at in pins.items()}) for side in (0, 2))
    downhill = {i: at[0] for i, at in pins.items() if before and before.gradient[i] > 0}
    downhill |= {i: at[2] for i, at in pins.items() if after and after.gradient[i] < 0}
    return list(filter(None, [before, after, moved(downhill) if len(pins) > 1 else None]))


def _with(coordinates: Vector, changes: dict[int, float]) -> Vector:
    changed = coordinates.copy()
    changed[list(changes)] = list(changes.values())
    return changed


def _pinned(evaluate: Evaluate, pins: dict[int, float], coordinates: Vector) -> Trial | None:
    if (trial := evaluate(_with(coordinates, pins))) is None:
        return None
    free = ~np.isin(np.arange(coordinates.size), list(pins))
    jacobian = None if trial.jacobian is None else trial.jacobian * free
    return trial._replace(gradient=trial.gradient * free, jacobian=jacobian, free=free)
