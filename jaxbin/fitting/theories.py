"""Which `Theory` a fit takes."""

from jaxbin.closures.catalogue import as_closure
from jaxbin.exact.closure import Exact
from jaxbin.fitting.closure_theory import ClosureTheory
from jaxbin.fitting.sampled.theory import ExactTheory
from jaxbin.fitting.theory import AnyClosure, AnyTheory
from jaxbin.models._per_group import labelled
from jaxbin.models._rates import as_model
from jaxbin.networks.degrees import Network
from jaxbin.networks.groups import groups_of


def theory_of(model: object, network: Network, closure: AnyClosure) -> AnyTheory:
    """The theory that a user's model hands over, or else that of the closure."""
    groups = groups_of(network)
    if own := getattr(type(model), "_theory_to_fit", None):
        return own(labelled(model, groups, type(model).__name__), closure)
    checked = labelled(as_model(model, groups), groups, type(model).__name__)
    if isinstance(closure, Exact):
        return ExactTheory(checked, closure)
    return ClosureTheory(checked, as_closure(closure, network))
