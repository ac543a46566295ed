"""What a closure is: a lift to the AME's compartments, and a linear projection back."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbin.closures.batches import Moves
from jaxbin.closures.cells import Cells
from jaxbin.closures.layout import Layout
from jaxbin.closures.processes import Process, processes
from jaxbin.core.support import Feature
from jaxbin.models._scheme import Scheme
from jaxbin.numerics.averages import Average, ratio
from jaxbin.numerics.vectors import rows_of, weighted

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
        cells = layout.compartments
        if layout.chances is None:
            is_whole = layout.sampled is None or not cells.hidden.size
            return phi if is_whole else _one_neighbour(phi, cells, layout.variables)
        return cells.sum_by_class(layout.chances * phi[:, None]).reshape(len(phi), -1)

    def active_links(self, x: Array, layout: Layout, owners: tuple[int, ...]) -> Array:
        """The share of links whose ends have different `owners`. x may have leading axes."""
        cells, differ = layout.variables, 1.0 * np.not_equal.outer(owners, owners)
        by_state = x @ cells.k
        if self.sampled == 0:
            ends = ratio(by_state, by_state.sum(-1, keepdims=True))
            return (ends * (ends @ differ)).sum(-1)
        mixed = weighted(differ[..., None], cells.link_ends)
        return ratio((mixed * x).sum((-2, -1)), by_state.sum(-1))


def _one_neighbour(phi: Array, cells: Cells, sampled: Cells) -> Float[Array, "states cells"]:
    """The nodes of each state and class, by the state of one neighbour. With none, it is 0."""
    links = rows_of(cells.ends_by_class(phi), cells.kinds).swapaxes(0, 1)
    is_hidden = np.isin(np.arange(len(phi)), cells.hidden)[:, None]
    links = jnp.where(is_hidden, cells.on_states(cells.links(phi), 0.0), links)
    alone = cells.sum_by_class((phi * (cells.k == 0))[:, : cells.table_size])
    degrees = sampled.k[: cells.classes]
    found = links / jnp.maximum(degrees, 1) + np.eye(len(phi), 1) * alone[:, None]
    return found.reshape(len(phi), -1) * sampled.real
