"""What a closure is: a lift to the AME's compartments, and a linear projection back."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbin.closures.layout import Layout
from jaxbin.closures.processes import Process, processes
from jaxbin.numerics.averages import Average, ratio

Support = tuple[int, ...]


class Closure(eqx.Module):
    """The AME seen through a few neighbours of each node. Its variables are shaped (2, cells)."""

    @property
    @abc.abstractmethod
    def name(self) -> str:
        """What results and plots call it."""

    @property
    @abc.abstractmethod
    def signed(self) -> bool:
        """Whether the lift can be negative."""

    @property
    @abc.abstractmethod
    def sampled(self) -> int | None:
        """How many neighbours describe a node, or None for all of them."""

    @abc.abstractmethod
    def lift(self, x: Array, layout: Layout, average: Average) -> Float[Array, "2 compartments"]:
        """The compartments that x stands for."""

    def classes(self, degrees: Support) -> Support:
        """The degrees that it tells apart."""
        return degrees

    def processes(self, rates: Any, layout: Layout, x: Array, average: Average) -> list[Process]:
        """Everything that can happen in the state x."""
        phi = self.lift(x, layout, average)
        return processes(rates, self.signed, layout.compartments, phi, average)

    def project(self, phi: Array, layout: Layout) -> Float[Array, "2 cells"]:
        """The variables of a state of the compartments. It is linear, and undoes `lift`."""
        if layout.chances is None:
            return phi
        return layout.compartments.sum_by_class(layout.chances * phi[:, None]).reshape(2, -1)

    def active_links(self, x: Array, layout: Layout) -> Array:
        """The share of links that join opposite states. x may have leading axes."""
        cells = layout.variables
        by_state = x @ cells.k
        if self.sampled == 0:
            return 2 * ratio(by_state, by_state.sum(-1, keepdims=True)).prod(-1)
        return ratio((jnp.flip(cells.ends, 0) * x).sum((-2, -1)), by_state.sum(-1))
