"""The moves of a model that have a `Duration`, and the stages that the theory gives them."""

import math
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxbin.core.checks import is_traced
from jaxbin.core.compilation import without_derivatives
from jaxbin.core.notices import warn
from jaxbin.models._base import Model
from jaxbin.models._duration import MOST_STAGES, NEVER_SWITCHES, Duration, is_duration
from jaxbin.models._multistate import MultiStateModel, rates_at
from jaxbin.models._per_group import in_group, is_per_group
from jaxbin.models._rates import is_built_in, on_trial
from jaxbin.models._schedule import is_schedule
from jaxbin.models._scheme import Scheme
from jaxbin.models._stages import Move, stages_needed, unmatched_sd
from jaxbin.models._timetable import in_period, schedules_in

_MOST_IN_ALL = 2 * MOST_STAGES


def has_durations(model: Model) -> bool:
    """Whether a move of any model has a `Duration`. It refuses one that varies where it may not."""
    if _has_none(model):
        return False
    model = jax.tree.map(_in_numpy, without_derivatives(model))
    found = _durations(in_group(in_period(model), 0), np.ones(1))
    _require_single(
        model,
        found,
        "depends on k or q. It must be the same for all nodes of a group, since a node draws it "
        "on entering the state. Give what depends on the neighbours a plain rate.",
    )
    if found and schedules_in(model):
        widened = jax.tree.map(_widened, model, is_leaf=is_schedule)
        found = _durations(in_group(widened, 0), np.ones(1))
        _require_single(model, found, f"depends on a Schedule. {NEVER_SWITCHES}")
    return bool(found)


def durations_of(model: Model) -> dict[Move, Duration]:
    """The durations of an aligned model. A mean or sd that differs by group is an array."""
    if _has_none(model):
        return {}
    constant = in_period(model)
    sizes = [v.shape[0] for v in jax.tree.leaves(constant, is_leaf=is_per_group) if is_per_group(v)]
    groups = max(sizes, default=1)
    return _durations(in_group(constant, np.arange(groups)), np.ones(groups))


def differ_in_durations(first: object, second: object) -> bool:
    """Whether these are two models whose durations differ, in the first group."""
    if not (isinstance(first, Model) and isinstance(second, Model) and has_durations(first)):
        return False
    found = (_durations(in_group(in_period(model), 0), np.ones(1)) for model in (first, second))
    return not eqx.tree_equal(*found)


def with_stages(scheme: Scheme, models: Iterable[Model]) -> Scheme:
    """The scheme with as many stages as any of these aligned models needs."""
    counts = dict(scheme.staging.counts) if scheme.staging else {}
    for model in models:
        for move, duration in durations_of(model).items():
            counts[move] = max(counts.get(move, 1), stages_needed(duration))
    lengths = [[n for m, n in counts.items() if m[0] == s] for s in range(len(scheme.plain.states))]
    if (total := sum(map(math.prod, lengths))) > _MOST_IN_ALL:
        raise ValueError(
            f"The theory would need {total:,} stages for these durations, and its limit is "
            f"{_MOST_IN_ALL}. Those that compete in one state multiply. Give them a lower "
            "max_stages=, or use simulate."
        )
    return scheme.in_stages(counts) if counts else scheme


def warn_of_unmatched(models: Iterable[Model]) -> None:
    """Say, once for each move, if these aligned models have an sd that stages cannot reach."""
    messages: dict[Move, str] = {}
    for model in models:
        for move, duration in durations_of(model).items():
            count = duration.max_stages
            if found := unmatched_sd(duration, count):
                sizes = f"{found[1]:.3g}, not {found[0]:.3g}"
            elif duration.law == "fixed":
                sizes = f"mean/√{count}, not 0"
            else:
                continue
            messages[move] = (
                f"The theory gives the {duration.law} Duration of {_described(model, move)} "
                f"{count} stages, so its sd is {sizes}. simulate uses the law itself, and a higher "
                "max_stages= brings the theory nearer to it."
            )
    for message in messages.values():
        warn(message)


def _in_numpy(leaf: Any) -> Any:
    """So that looking for durations compiles nothing."""
    return np.asarray(leaf) if isinstance(leaf, jax.Array) and not is_traced(leaf) else leaf


def _has_none(model: Model) -> bool:
    """Whether it is plain without a call of the rates that there are no durations."""
    holds_one = any(map(is_duration, jax.tree.leaves(model, is_leaf=is_duration)))
    # A function that a built-in model holds makes none, and may know only the network's degrees.
    return not holds_one and is_built_in(eqx.filter(model, callable, inverse=True))


def _durations(model: Model, one: np.ndarray) -> dict[Move, Duration]:
    if isinstance(model, MultiStateModel):
        rates = rates_at(model, len(model.states) * one, lambda _: one, lambda *_: one)
    else:
        try:
            rates = dict(zip(Scheme().moves, on_trial(model, one), strict=True))
        except Exception:  # `two_moves` raises this again, if the model has a Duration after all
            return {}
    return {move: rate for move, rate in sorted(rates.items()) if isinstance(rate, Duration)}


def _widened(leaf: Any) -> Any:
    """A schedule's value with one more axis, which shows in whatever is computed from it."""
    return in_group(in_period(leaf), 0)[..., None] if is_schedule(leaf) else leaf


def _require_single(model: Model, durations: dict[Move, Duration], otherwise: str) -> None:
    for move, duration in durations.items():
        if np.ndim(duration.mean) or np.ndim(duration.sd):
            name = type(model).__name__
            raise ValueError(f"{name}'s Duration of {_described(model, move)} {otherwise}")


def _described(model: Model, move: Move) -> str:
    states = model.states if isinstance(model, MultiStateModel) else (0, 1)
    return " → ".join(str(states[state]) for state in move)
