"""The laws of a model's durations, laid out for the event loops, and draws from them."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxbin.models._densities import scale_and_shape
from jaxbin.models._duration import Duration, EmpiricalDuration
from jaxbin.models._stages import Move
from jaxbin.simulation.jit import inlined
from jaxbin.simulation.rng import exponential, gamma, normal, uniform

_FAMILIES = ("gamma", "lognormal", "weibull", "fixed", "empirical")
_GAMMA, _LOGNORMAL, _WEIBULL, _FIXED, _EMPIRICAL = range(len(_FAMILIES))


class Laws(NamedTuple):
    """The moves that have a duration. Those out of state s are `first[s]` up to `first[s + 1]`.

    Move m leads to `targets[m]`. Its law is of the family `families[m]`, with the two numbers
    `parameters[m, group]`. `groups` has each node's group, and is empty if all are alike.

    The numbers of an empirical law are its first and its last place in `times` and `cumulative`.
    """

    first: np.ndarray
    targets: np.ndarray
    families: np.ndarray
    parameters: np.ndarray
    groups: np.ndarray
    times: np.ndarray
    cumulative: np.ndarray


def as_laws(durations: Mapping[Move, Duration], states: int, groups: np.ndarray | None) -> Laws:
    """The laws of durations that are sorted by move, for nodes in these `groups`."""
    width = max((np.broadcast(d.mean, d.sd).size for d in durations.values()), default=1)
    families, parameters = np.zeros(len(durations), np.int64), np.zeros((len(durations), width, 2))
    times, cumulative = np.empty(0), np.empty(0)
    for move, duration in enumerate(durations.values()):
        if isinstance(duration, EmpiricalDuration):
            chances = np.asarray(duration.probabilities, float)
            sums = chances[chances > 0].cumsum()
            families[move], parameters[move] = _EMPIRICAL, (times.size, times.size + sums.size - 1)
            times = np.append(times, np.asarray(duration.times, float)[chances > 0])
            cumulative = np.append(cumulative, sums / sums[-1])
        else:
            families[move] = _FAMILIES.index(duration.law)
            parameters[move, :, 0], parameters[move, :, 1] = scale_and_shape(duration)
    sources, targets = np.array(list(durations), np.int64).reshape(-1, 2).T
    return Laws(
        first=np.searchsorted(sources, np.arange(states + 1)),
        targets=targets.copy(),
        families=families,
        parameters=parameters,
        groups=np.array(groups if groups is not None and width > 1 else (), np.int64),
        times=times,
        cumulative=cumulative,
    )


@inlined
def draw(laws: Laws, move: int, node: int, rng: np.ndarray) -> float:
    """How long this node waits for this move."""
    family, group = laws.families[move], laws.groups[node] if laws.groups.size else 0
    scale, shape = laws.parameters[move, group, 0], laws.parameters[move, group, 1]
    if family == _GAMMA:
        return scale * gamma(rng, shape)
    if family == _LOGNORMAL:
        return scale * math.exp(shape * normal(rng))
    if family == _WEIBULL:
        return scale * exponential(rng) ** shape
    if family == _EMPIRICAL:
        return _listed_time(laws, int(scale), int(shape), uniform(rng))
    return scale


@inlined
def _listed_time(laws: Laws, first: int, last: int, level: float) -> float:
    while first < last:
        middle = (first + last) // 2
        if laws.cumulative[middle] <= level:
            first = middle + 1
        else:
            last = middle
    return laws.times[first]
