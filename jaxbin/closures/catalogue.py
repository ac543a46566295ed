"""Closures by name."""

from typing import Any

from jaxbin.closures.base import Closure, Support
from jaxbin.closures.classic import HeterogeneousMeanField, MasterEquation, PairApproximation
from jaxbin.closures.mean_field import MeanField
from jaxbin.core import checks

NAMED: dict[str, Closure] = {
    closure.name: closure
    for closure in (MasterEquation(), PairApproximation(), HeterogeneousMeanField(), MeanField())
}


def as_closure(closure: Any) -> Closure:
    """The closure behind a user's `closure=`."""
    if isinstance(closure, Closure):
        return closure
    try:
        return NAMED[checks.choice("closure", closure, NAMED)]
    except ValueError as error:
        raise ValueError(f"{error} Or pass jaxbin.Moments(order).") from None


def simplest_form(closure: Closure, degrees: Support) -> Closure:
    """The AME, if the closure samples every neighbour of every node; otherwise the closure."""
    keeps_everything = closure.sampled is None or closure.sampled >= max(degrees[-1], 1)
    return NAMED["ame"] if keeps_everything else closure
