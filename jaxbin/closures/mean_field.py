"""The homogeneous mean field."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbin.closures.base import Closure, Support
from jaxbin.closures.cells import Cells, cells_of
from jaxbin.closures.processes import Process
from jaxbin.models._base import Model
from jaxbin.models._rates import Rates, tabulate
from jaxbin.networks.degrees import Degrees
from jaxbin.numerics.averages import Average, ratio


class MeanField(Closure):
    """The state is (1 − m, m), and a node of degree k sees the fractional q = k·m."""

    name = "mf"
    signed = False

    def cells(self, degrees: Support) -> Cells:
        return cells_of((0,))

    def compartments(self, degrees: Support) -> Cells:
        return cells_of((0,))

    def keeps_everything(self, degrees: Support) -> bool:
        return False

    def totals(self, probabilities: Array) -> Array:
        return jnp.ones(1)

    def situations(self, degrees: Support) -> tuple[np.ndarray, np.ndarray]:
        shares = np.linspace(0, 1, 9)
        return np.repeat(degrees, len(shares)).astype(float), np.outer(degrees, shares).ravel()

    def processes(
        self, model: Model, rates: Rates, network: Degrees, cells: Cells, x: Array, average: Average
    ) -> list[Process]:
        k, weights = network.degrees.astype(float), network.probabilities
        density = jnp.where(x[1, 0] < 0, 0.0, jnp.where(x[1, 0] > 1, 1.0, x[1, 0]))
        rates = tabulate(model, k, k * density)
        found = []
        for source, (rate, pair) in enumerate(zip(rates.own, rates.pair, strict=True)):
            if pair is not None:
                rate += k * x[1 - source] * (pair * ratio(k * weights, k @ weights)).sum(-1)
            found.append(Process(source, x[source] * (weights @ rate)))
        return found

    def lift(self, x: Array, degrees: Support, average: Average) -> Array:
        return x

    def project(self, phi: Array, degrees: Support) -> Array:
        return phi

    def active_links(self, x: Array, degrees: Support) -> Array:
        return 2 * x[..., 0, 0] * x[..., 1, 0] * (max(degrees) > 0)
