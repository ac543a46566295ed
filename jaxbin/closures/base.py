"""What a closure is: a lift to the AME's compartments, and a linear projection back."""

import abc
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxbin.closures.layout import Layout
from jaxbin.closures.processes import Moves, Process, processes
from jaxbin.core.support import Feature
from jaxbin.models._scheme import Scheme
from jaxbin.numerics.averages import Average, ratio

Support = tuple[int, ...]


class Closure(eqx.Module):
    """The AME seen through a few neighbours of each node. Its variables are (states, cells)."""

    @property
    @abc.abstractmethod
    def name(self) -> str:
        """What results and plots call it."""

    @property
    @abc.abstractmethod
    def feature(self) -> Feature:
        """Its column in the table of what works."""

    @property
    @abc.abstractmethod
    def signed(self) -> bool:
        """Whether the lift can be negative."""

    @property
    @abc.abstractmethod
    def even_handed(self) -> bool:
        """Whether the lift treats the states alike, so that symmetric rates stay symmetric."""

    @property
    @abc.abstractmethod
    def sampled(self) -> int | None:
        """How many neighbours describe a node, or None for all of them."""

    @abc.abstractmethod
    def lift(
        self, x: Array, layout: Layout, average: Average
    ) -> Float[Array, "states compartments"]:
        """The compartments that x stands for."""

    def classes(self, degrees: Support) -> Support:
        """The degrees that it tells apart."""
        return degrees

    def kinds(self, scheme: Scheme) -> tuple[int, ...]:
        """The kind of neighbour that each state is in its compartments."""
        return scheme.kinds

    def processes(
        self, moves: Moves, rates: Any, layout: Layout, x: Array, average: Average
    ) -> list[Process]:
        """Everything that can happen in the state x."""
        phi = self.lift(x, layout, average)
        return processes(moves, rates, self.signed, layout.compartments, phi, average)

    def project(self, phi: Array, layout: Layout) -> Float[Array, "states cells"]:
        """The variables of a state of the compartments. It is linear, and undoes `lift`."""
        if layout.chances is None:
            return phi
        cells = layout.compartments
        return cells.sum_by_class(layout.chances * phi[:, None]).reshape(len(phi), -1)

    def active_links(self, x: Array, layout: Layout) -> Array:
        """The share of links whose ends differ. x may have leading axes."""
        cells, differ = layout.variables, 1 - np.eye(x.shape[-2])
        by_state = x @ cells.k
        if self.sampled == 0:
            ends = ratio(by_state, by_state.sum(-1, keepdims=True))
            return (ends * (ends @ differ)).sum(-1)
        mixed = (differ[..., None] * cells.link_ends).sum(1)
        return ratio((mixed * x).sum((-2, -1)), by_state.sum(-1))
