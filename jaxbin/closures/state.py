"""The state of a closure, as users read it."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbin.closures.base import Closure, Support, sum_by_degree
from jaxbin.closures.cells import cells_of
from jaxbin.closures.mean_field import MeanField
from jaxbin.core import checks
from jaxbin.core.result import summarise
from jaxbin.numerics.averages import ratio


class State(eqx.Module):
    """Shares of all nodes, by state, degree and number q of neighbours in state 1.

    `values` holds the closure's variables, shaped (2, cells) after any axes of time or batch. Under
    the AME the cells run through q = 0..k for each degree in turn. A drift or an eigenvector is
    held in the same way, but is a change of shares.
    """

    values: Float[Array, "*batch 2 cells"]
    _closure: Closure = eqx.field(static=True)
    _degrees: Support = eqx.field(static=True)
    _is_change: bool = eqx.field(static=True, default=False)

    @property
    def degrees(self) -> Int[np.ndarray, " classes"]:
        """The degrees that occur."""
        return np.array(self._degrees)

    @property
    def density(self) -> Float[Array, "*batch"]:
        """The share of nodes in state 1."""
        return self.values[..., 1, :].sum(-1)

    @property
    def active_links(self) -> Float[Array, "*batch"]:
        """The share of links that join opposite states."""
        if self._is_change:
            raise ValueError("A change of state has no share of active links; read its values.")
        return self._closure.active_links(self.values, self._degrees)

    def by_degree(self, state: int = 1) -> Float[Array, "*batch classes"]:
        """The share of all nodes that are in `state` and have each of `degrees`."""
        self._require_degrees()
        rows = self.values[..., checks.integer("state", state, 0, 1), :]
        return sum_by_degree(self._closure.cells(self._degrees), rows)

    def compartments(self, state: int, k: int) -> Float[Array, "*batch k+1"]:
        """The share of all nodes in `state` with degree `k`, for q = 0..k."""
        state, k = checks.integer("state", state, 0, 1), checks.integer("k", k)
        if k not in self._degrees:
            raise ValueError(f"No node has degree {k}. The degrees are {summarise(self.degrees)}.")
        start = cells_of(self._degrees).starts[self._degrees.index(k)]
        return self._lifted()[..., state, start : start + k + 1]

    def _lifted(self) -> Array:
        self._require_degrees()
        if self._is_change and self.values.shape[-1] != cells_of(self._degrees).count:
            raise ValueError(
                f"Under {self._closure.name} a change of state is not resolved in q. "
                "Use by_degree, or closure='ame'."
            )
        return jnp.vectorize(
            lambda x: self._closure.lift(x, self._degrees, ratio), signature="(s,c)->(s,m)"
        )(self.values)

    def _require_degrees(self) -> None:
        if isinstance(self._closure, MeanField):
            raise ValueError("A state of closure='mf' has a density and nothing finer.")

    def __repr__(self) -> str:
        *batch, _, cells = np.shape(self.values)
        size = " × ".join(map(str, [*batch, 2 * cells]))
        what = "change in density" if self._is_change else "density"
        return f"State({self._closure.name}, {size} variables, {what} {summarise(self.density)})"
