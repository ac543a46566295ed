"""Which `Feature`s a request has, and its refusal if the call does not support them."""

from typing import Protocol

from jaxbin.core.support import Call, Feature, refusal_of
from jaxbin.models._base import Model, PairModel
from jaxbin.models._multistate import MultiStateModel
from jaxbin.models._timed_moves import has_durations
from jaxbin.models._timetable import schedules_in
from jaxbin.networks.groups import groups_of
from jaxbin.networks.links import links_of


class NamedClosure(Protocol):
    """What the table needs to know of a closure."""

    @property
    def name(self) -> str: ...

    @property
    def feature(self) -> Feature: ...


def supports(call: Call, model: Model, network: object, closure: NamedClosure | None) -> bool:
    """Whether the call takes this combination."""
    return refusal_of(call, _features(model, network, closure)) is None


def require_support(
    call: Call, model: object, network: object, closure: NamedClosure | None = None
) -> None:
    """Refuse a combination that `core.support` lists. Anything but a model is left to others."""
    if isinstance(model, Model) and (
        refusal := refusal_of(call, _features(model, network, closure))
    ):
        reason = refusal.reason.format(
            model=type(model).__name__,
            closure=closure and closure.name,
            states=_state_count(model),
            scheduled=next(iter(schedules_in(model)), None),
        )
        raise refusal.error(f"{reason}. {refusal.instead}.")


def _features(model: Model, network: object, closure: NamedClosure | None) -> Feature:
    used, links = closure.feature if closure else Feature(0), links_of(network)
    for feature, present in (
        (Feature.PAIR_RATES, isinstance(model, PairModel)),
        (Feature.MANY_STATES, _state_count(model) > 2),
        (Feature.SCHEDULE, bool(schedules_in(model))),
        (Feature.DURATIONS, has_durations(model)),
        (Feature.GROUPS, groups_of(network) is not None and links is None),
        (Feature.TIMED_LINKS if links and links._is_timed else Feature.LINKS, links is not None),
    ):
        if present:
            used |= feature
    return used


def _state_count(model: Model) -> int:
    return len(model.states) if isinstance(model, MultiStateModel) else 2
