"""The one interface between closures and analyses."""

import abc
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbin.closures.cells import Cells, cells_of, log_choose
from jaxbin.closures.processes import Process, processes
from jaxbin.models._base import Model
from jaxbin.models._rates import Rates
from jaxbin.networks.degrees import Degrees
from jaxbin.numerics.averages import Average, ratio

Support = tuple[int, ...]


class Closure(eqx.Module):
    """A choice of variables x, shaped (2, cells), and of the processes that x stands for."""

    @property
    @abc.abstractmethod
    def name(self) -> str:
        """What results and plots call it."""

    @property
    @abc.abstractmethod
    def signed(self) -> bool:
        """Whether the lift can be negative."""

    @abc.abstractmethod
    def cells(self, degrees: Support) -> Cells:
        """The layout of x."""

    @abc.abstractmethod
    def compartments(self, degrees: Support) -> Cells:
        """The layout on which the processes act."""

    @abc.abstractmethod
    def keeps_everything(self, degrees: Support) -> bool:
        """Whether x is the state of the AME itself."""

    @abc.abstractmethod
    def totals(self, probabilities: Array) -> Array:
        """The share of all nodes in each group of cells."""

    @abc.abstractmethod
    def situations(self, degrees: Support) -> tuple[np.ndarray, np.ndarray]:
        """The values of k and q at which the model's rates are tabulated and checked."""

    @abc.abstractmethod
    def processes(
        self, model: Model, rates: Rates, network: Degrees, cells: Cells, x: Array, average: Average
    ) -> list[Process]:
        """Everything that can happen in the state x, to the compartments `cells`."""

    @abc.abstractmethod
    def lift(self, x: Array, degrees: Support, average: Average) -> Float[Array, "2 compartments"]:
        """The compartments that x stands for."""

    @abc.abstractmethod
    def project(self, phi: Array, degrees: Support) -> Float[Array, "2 cells"]:
        """The variables of a state of the compartments. It is linear, and undoes `lift`."""

    @abc.abstractmethod
    def active_links(self, x: Array, degrees: Support) -> Array:
        """The share of links that join opposite states. x may have leading axes."""


class LiftedClosure(Closure):
    """The AME seen through a few neighbours of each node. Only the lift is left to choose."""

    @property
    @abc.abstractmethod
    def sampled(self) -> int | None:
        """How many neighbours describe a node, or None for all of them."""

    def cells(self, degrees: Support) -> Cells:
        return (
            cells_of(degrees) if self.keeps_everything(degrees) else cells_of(degrees, self.sampled)
        )

    def keeps_everything(self, degrees: Support) -> bool:
        return self.sampled is None or self.sampled >= max(degrees[-1], 1)

    def compartments(self, degrees: Support) -> Cells:
        return cells_of(degrees)

    def totals(self, probabilities: Array) -> Array:
        return probabilities

    def situations(self, degrees: Support) -> tuple[np.ndarray, np.ndarray]:
        return cells_of(degrees).k, cells_of(degrees).q

    def processes(
        self, model: Model, rates: Rates, network: Degrees, cells: Cells, x: Array, average: Average
    ) -> list[Process]:
        phi = self.lift(x, network._degrees, average)
        averaged = getattr(model, "averaged", False)
        return processes(rates, averaged, self.signed, cells, phi, average)

    def project(self, phi: Array, degrees: Support) -> Array:
        fine, coarse = cells_of(degrees), self.cells(degrees)
        if self.keeps_everything(degrees):
            return phi
        sampled = sum_by_degree(fine, _sampling(fine, coarse) * phi[:, None])
        return sampled[:, coarse.q.astype(int), coarse.group]

    def active_links(self, x: Array, degrees: Support) -> Array:
        cells = self.cells(degrees)
        by_state = x @ cells.k
        if self.sampled == 0:
            return 2 * ratio(by_state, by_state.sum(-1, keepdims=True)).prod(-1)
        mixed = (jnp.abs(cells.link_balance) * x).sum((-2, -1))
        return ratio(mixed, by_state.sum(-1))


def sum_by_degree(cells: Cells, x: Float[Array, "*batch cells"]) -> Float[Array, "*batch classes"]:
    """Sum the last axis over the cells of each degree."""
    sums = jax.ops.segment_sum(
        jnp.moveaxis(x, -1, 0), cells.group, len(cells.degrees), indices_are_sorted=True
    )
    return jnp.moveaxis(sums, 0, -1)


@functools.lru_cache(maxsize=8)
def _sampling(fine: Cells, coarse: Cells) -> Float[np.ndarray, "order+1 compartments"]:
    """The hypergeometric chance of finding j in state 1 among the neighbours that are drawn."""
    n, j = coarse.sizes[fine.group] - 1, np.arange(coarse.sizes.max())[:, None]
    ways = np.exp(
        log_choose(fine.q, j) + log_choose(fine.k - fine.q, n - j) - log_choose(fine.k, n)
    )
    return ways / ways.sum(0)
