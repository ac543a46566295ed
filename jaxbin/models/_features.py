"""Which `Feature`s a request has, and its refusal if the call does not support them."""

from typing import Protocol

from jaxbin.core.support import Call, Feature, refusal_of
from jaxbin.models._base import Model, PairModel
from jaxbin.models._multistate import MultiStateModel
from jaxbin.models._timetable import schedules_in
from jaxbin.networks.groups import groups_of


class NamedClosure(Protocol):
    """What the table needs to know of a closure."""

    @property
    def name(self) -> str: ...

    @property
    def feature(self) -> Feature: ...


def require_support(
    call: Call, model: object, network: object, closure: NamedClosure | None = None
) -> None:
    """Refuse a combination that `core.support` lists. Anything but a model is left to others."""
    if not isinstance(model, Model):
        return
    scheduled = next(iter(schedules_in(model)), None)
    states = len(model.states) if isinstance(model, MultiStateModel) else 2
    used = closure.feature if closure else Feature(0)
    for feature, present in (
        (Feature.PAIR_RATES, isinstance(model, PairModel)),
        (Feature.MANY_STATES, states > 2),
        (Feature.SCHEDULE, scheduled is not None),
        (Feature.GROUPS, groups_of(network) is not None),
    ):
        used |= feature if present else Feature(0)
    if refusal := refusal_of(call, used):
        names = {"model": type(model).__name__, "closure": closure and closure.name}
        reason = refusal.reason.format(**names, states=states, scheduled=scheduled)
        raise refusal.error(f"{reason}. {refusal.instead}.")
