"""The state of a closure, as users read it."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbin.closures.base import Closure, Support
from jaxbin.closures.catalogue import NAMED, simplest_form
from jaxbin.closures.layout import Arrangement, Layout, arrangement, cell_counts
from jaxbin.closures.mean_field import MeanField
from jaxbin.core import checks
from jaxbin.core.compilation import compiled_quickly, on_host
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
        closure, plan = self._form(self._closure)
        return _active_links(plan.pack(on_host(self.values)), plan.layout, closure=closure)

    def by_degree(self, state: int = 1) -> Float[Array, "*batch classes"]:
        """The share of all nodes that are in `state` and have each of `degrees`."""
        self._require_degrees()
        rows, plan = (
            self.values[..., checks.integer("state", state, 0, 1), :],
            self._form(self._closure)[1],
        )
        return plan.layout.variables.sum_by_class(plan.pack(on_host(rows)))[
            ..., : len(self._degrees)
        ]

    def compartments(self, state: int, k: int) -> Float[Array, "*batch k+1"]:
        """The share of all nodes in `state` with degree `k`, for q = 0..k."""
        state, k = checks.integer("state", state, 0, 1), checks.integer("k", k)
        if k not in self._degrees:
            raise ValueError(f"No node has degree {k}. The degrees are {summarise(self.degrees)}.")
        self._require_degrees()
        if self._is_change and self._form(self._closure)[0].sampled is not None:
            raise ValueError(
                f"Under {self._closure.name} a change of state is not resolved in q. "
                "Use by_degree, or closure='ame'."
            )
        start = cell_counts(self._degrees)[: self._degrees.index(k)].sum()
        return self._under(NAMED["ame"])[..., state, start : start + k + 1]

    def _form(self, closure: Closure) -> tuple[Closure, Arrangement]:
        closure = simplest_form(closure, self._degrees)
        return closure, arrangement(closure.classes(self._degrees), closure.sampled)

    def _under(self, other: Closure) -> Array:
        """The values that this state has under another closure."""
        (closure, plan), (other, target) = self._form(self._closure), self._form(other)
        if closure == other:
            return self.values
        x = plan.pack(on_host(self.values))
        return _convert(x, plan.layout, target.layout, old=closure, new=other)[..., target.places]

    def _require_degrees(self) -> None:
        if isinstance(self._closure, MeanField):
            raise ValueError("A state of closure='mf' has a density and nothing finer.")

    def __repr__(self) -> str:
        *batch, _, cells = np.shape(self.values)
        size = " × ".join(map(str, [*batch, 2 * cells]))
        what = "change in density" if self._is_change else "density"
        return f"State({self._closure.name}, {size} variables, {what} {summarise(self.density)})"


@compiled_quickly
def _active_links(x: Array, layout: Layout, *, closure: Closure) -> Array:
    return closure.active_links(x, layout)


@compiled_quickly
def _convert(x: Array, layout: Layout, target: Layout, *, old: Closure, new: Closure) -> Array:
    def convert(x: Array) -> Array:
        return new.project(old.lift(x, layout, ratio), target)

    return jnp.vectorize(convert, signature="(s,c)->(s,m)")(x)
