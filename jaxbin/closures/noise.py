"""Covariances that are never formed: products and samples come from their modes, in O(M)."""

from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbin.closures.cells import Cells
from jaxbin.closures.processes import Mode

Modes = Callable[[Array], Iterable[Mode]]


class Noise:
    """The covariance G with v·G·v = Σ intensity·amplitude(v)², seen through a projection."""

    def __init__(
        self, modes: Modes, project: Callable[[Array], Array], compartments: Cells, variables: Cells
    ) -> None:
        self._modes, self._real, self._zero = modes, compartments.real, jnp.zeros(variables.shape)
        empty = jnp.zeros(compartments.shape)
        self._pull_back, self.work = jax.linear_transpose(project, empty), empty.size
        self._intensities = [mode.intensity for mode in modes(empty)]

    def _amplitudes(self, v: Array) -> list[Array]:
        return [mode.amplitude for mode in self._modes(self._pull_back(v)[0])]

    def _combine(self, weights: list[Array]) -> Array:
        return jax.vjp(self._amplitudes, self._zero)[1](weights)[0]

    def products(
        self, covectors: Float[Array, "count states cells"]
    ) -> Float[Array, "count count"]:
        """u·G·v for every two rows u and v."""
        total = jnp.zeros((len(covectors),) * 2)
        amplitudes = jax.vmap(self._amplitudes)(covectors)
        for intensity, rows in zip(self._intensities, amplitudes, strict=True):
            flat = rows.reshape(len(rows), -1)
            total += (flat * intensity.ravel()) @ flat.T
        return total

    def variance(self, v: Float[Array, "states cells"]) -> Float[Array, ""]:
        """v·G·v."""
        pairs = zip(self._intensities, self._amplitudes(v), strict=True)
        return sum(
            ((intensity * amplitude**2).sum() for intensity, amplitude in pairs), 0.0 * v[0, 0]
        )

    def apply(self, v: Float[Array, "states cells"]) -> Float[Array, "states cells"]:
        """G v."""
        pairs = zip(self._intensities, self._amplitudes(v), strict=True)
        return self._combine([intensity * amplitude for intensity, amplitude in pairs])

    def sample(self, key: PRNGKeyArray) -> Float[Array, "states cells"]:
        """A Gaussian draw with covariance G. No intensity may be negative but for rounding."""
        count = sum(len(jnp.atleast_2d(i)) for i in self._intensities) * len(self._real)
        normals = jax.random.normal(key, (count,), jnp.float32)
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
