"""A closure that has no equations, and so hands over its own way to solve."""

import abc

import equinox as eqx

from jaxbin.core.result import Result
from jaxbin.core.support import Feature
from jaxbin.core.types import Numbers
from jaxbin.models._base import Model
from jaxbin.networks.degrees import Network


class Sampled(eqx.Module):
    """The base of `Exact`. The theory knows no more of it, and so nothing of the simulator."""

    @property
    def name(self) -> str:
        """What results and plots call it."""
        return "exact"

    @property
    def feature(self) -> Feature:
        """Its column in the table of what works."""
        return Feature.EXACT

    @abc.abstractmethod
    def _solve(
        self, model: Model, network: Network, ts: Numbers, initial: object, flows: bool, throw: bool
    ) -> Result:
        """What `solve` returns for these arguments."""
