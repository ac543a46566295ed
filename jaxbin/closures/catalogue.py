"""Closures by name."""

from typing import Any

from jaxbin.closures.base import Closure, Support
from jaxbin.closures.classic import HeterogeneousMeanField, MasterEquation, PairApproximation
from jaxbin.closures.mean_field import MeanField
from jaxbin.closures.sampled import Sampled
from jaxbin.core import checks
from jaxbin.models._scheme import Scheme
from jaxbin.networks.links import links_of

NAMED: dict[str, Closure] = {
    closure.name: closure
    for closure in (MasterEquation(), PairApproximation(), HeterogeneousMeanField(), MeanField())
}


def as_closure(closure: Any, network: object = None) -> Closure:
    """The closure behind a user's `closure=`. Its default depends on the network."""
    if closure is None:
        return NAMED["pa" if links_of(network) else "ame"]
    if isinstance(closure, Closure):
        return closure
    if isinstance(closure, Sampled):
        raise ValueError(f"{closure!r} has no equations, which this needs. Use it in solve or fit.")
    named = NAMED | {"full": MasterEquation(full=True)}
    try:
        return named[checks.choice("closure", closure, named)]
    except ValueError as error:
        raise ValueError(
            f"{error} Or pass jaxbin.Moments(order) or jaxbin.Exact(runs, seed)."
        ) from None


def scheme_under(closure: Closure, scheme: Scheme) -> Scheme:
    """A model's scheme, with the kinds of neighbour that this closure tells apart."""
    return scheme.counting_all() if closure.name == "full" else scheme


def simplest_form(closure: Closure, scheme: Scheme, degrees: Support) -> Closure:
    """The AME, if the closure has the same variables; otherwise the closure."""
    if closure.sampled is None or (
        len(scheme.states) == 2 and closure.sampled >= max(degrees[-1], 1)
    ):
        return NAMED["ame"]
    return closure
