"""Covariances that are never formed: products and samples come from their modes, in O(M)."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbin.closures.cells import Cells
from jaxbin.closures.processes import Mode
from jaxbin.numerics.averages import ratio

Modes = Callable[[Array], Iterable[Mode]]


class Noise:
    """The covariance G with v·G·v = Σ intensity·amplitude(v)², seen through a projection."""

    def __init__(
        self, modes: Modes, project: Callable[[Array], Array], real: Array, cells: int
    ) -> None:
        self._modes, self._real, self._zero = modes, real, jnp.zeros((2, cells))
        compartments, self.work = len(real), 2 * len(real)
        self._pull_back = jax.linear_transpose(project, jnp.zeros((2, compartments)))
        self._intensities = [mode.intensity for mode in modes(jnp.zeros((2, compartments)))]

    def _amplitudes(self, v: Array) -> list[Array]:
        return [mode.amplitude for mode in self._modes(self._pull_back(v)[0])]

    def _combine(self, weights: list[Array]) -> Array:
        return jax.vjp(self._amplitudes, self._zero)[1](weights)[0]

    def products(self, covectors: Float[Array, "count 2 cells"]) -> Float[Array, "count count"]:
        """u·G·v for every two rows u and v."""
        total = jnp.zeros((len(covectors),) * 2)
        amplitudes = jax.vmap(self._amplitudes)(covectors)
        for intensity, rows in zip(self._intensities, amplitudes, strict=True):
            flat = rows.reshape(len(rows), -1)
            total += (flat * intensity.ravel()) @ flat.T
        return total

    def variance(self, v: Float[Array, "2 cells"]) -> Float[Array, ""]:
        """v·G·v."""
        pairs = zip(self._intensities, self._amplitudes(v), strict=True)
        return sum(
            ((intensity * amplitude**2).sum() for intensity, amplitude in pairs), 0.0 * v[0, 0]
        )

    def apply(self, v: Float[Array, "2 cells"]) -> Float[Array, "2 cells"]:
        """G v."""
        pairs = zip(self._intensities, self._amplitudes(v), strict=True)
        return self._combine([intensity * amplitude for intensity, amplitude in pairs])

    def sample(self, key: PRNGKeyArray) -> Float[Array, "2 cells"]:
        """A Gaussian draw with covariance G. No intensity may be negative but for rounding."""
        normals = jax.random.normal(key, (sum(i.size for i in self._intensities),), jnp.float32)
        weights, used = [], jnp.zeros((), int)
        for intensity in self._intensities:
            # Each row takes a draw for each real compartment, so padding does not change a path.
            rows = jnp.atleast_2d(intensity)
            starts = used + self._real.sum() * jnp.arange(len(rows) + 1)
            present = intensity > 1e-30  # the root has an infinite slope at 0
            root = jnp.where(present, jnp.sqrt(jnp.where(present, intensity, 1.0)), 0.0)
            draws = normals.at[starts[:-1, None] + jnp.arange(rows.shape[1])].get(
                mode="promise_in_bounds"
            )
            weights.append(root * draws.reshape(intensity.shape))
            used = starts[-1]
        return self._combine(weights)


def seeding_modes(
    cells: Cells, phi: Float[Array, "2 cells"], shares: Float[Array, " 2"], exact_count: Any
) -> Modes:
    """The covariance of the compartments when nodes are seeded independently, with mean phi.

    Split what a node adds to v·φ into parts that depend on its own state, on one neighbour, on both
    of these, and on more. The second part is moved to the neighbour that it depends on, and the
    third is shared by the two ends of a link. What remains is independent from node to node.
    """
    own = jnp.stack([-shares[1], shares[0]])[:, None]
    around = cells.ends[1] * shares[0] - cells.ends[0] * shares[1]
    spread = shares.prod()
    mean_degree = (cells.k * phi).sum()

    def by_degree(values: Array) -> Array:
        return cells.sum_by_class(values.sum(0))[cells.group]

    def modes(v: Array) -> Iterable[Mode]:
        v -= ratio(by_degree(phi * v), by_degree(phi))
        neighbour = ratio((phi * v * around).sum(), mean_degree * spread)
        both = ratio((phi * v * own * around).sum(), mean_degree * spread)
        node = v - neighbour * cells.link_balance
        node -= exact_count * own * ratio((phi * node * own).sum(), spread)
        return Mode(phi, node), Mode(mean_degree, both)

    return modes
