"""Covariances that are never formed: products and samples come from their modes, in O(M)."""

import math
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbin.closures.processes import Mode

Modes = Callable[[Array], Iterable[Mode]]


class Noise:
    """The covariance G with v·G·v = Σ intensity·amplitude(v)², seen through a projection.

    That takes compartments like `empty` to variables of this `shape`. If the `real` cells are
    given, padding takes no random numbers, and so does not change a path.
    """

    def __init__(
        self,
        modes: Modes,
        project: Callable[[Array], Array],
        empty: Array,
        real: Bool[Array, " cells"] | None,
        shape: tuple[int, ...],
    ) -> None:
        self._modes, self._real, self._zero = modes, real, jnp.zeros(shape)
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

    @property
    def normal_count(self) -> int:
        """How many independent numbers a sample takes."""
        tables, real = map(_as_rows, self._intensities), self._real
        return sum(rows.size if real is None else len(rows) * len(real) for rows in tables)

    def sample(self, normals: Float[Array, " normal_count"]) -> Float[Array, "states cells"]:
        """A Gaussian draw with covariance G. No intensity may be negative but for rounding."""
        tables, real = [_as_rows(intensity) for intensity in self._intensities], self._real
        weights, used = [], jnp.zeros((), int)
        for intensity, rows in zip(self._intensities, tables, strict=True):
            places, length = (
                jnp.arange(rows.shape[1]),
                rows.shape[1] if real is None else real.sum(),
            )
            if real is not None and rows.shape[1] == len(real):
                places = real.cumsum() - real
            starts = used + length * jnp.arange(len(rows) + 1)
            present = intensity > 1e-30  # the root has an infinite slope at 0
            root = jnp.where(present, jnp.sqrt(jnp.where(present, intensity, 1.0)), 0.0)
            draws = normals.at[starts[:-1, None] + places].get(mode="promise_in_bounds")
            weights.append(root * draws.reshape(intensity.shape))
            used = starts[-1]
        return self._combine(weights)


def _as_rows(intensity: Array) -> Array:
    return intensity.reshape(math.prod(intensity.shape[:-1]), intensity.shape[-1])
