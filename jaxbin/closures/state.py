"""The state of a closure, as users read it."""

from __future__ import annotations

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbin.closures import restaging
from jaxbin.closures.base import Closure, Support
from jaxbin.closures.by_node.pairs import pairs_of
from jaxbin.closures.catalogue import NAMED, simplest_form
from jaxbin.closures.cells import hidden_states
from jaxbin.closures.layout import Arrangement, Layout, arrangement, cell_counts
from jaxbin.closures.mean_field import MeanField
from jaxbin.closures.rarity import smallest_seed
from jaxbin.core import checks
from jaxbin.core.compilation import compiled_quickly, on_host, without_derivatives
from jaxbin.core.flows import NO_GROUPS
from jaxbin.core.result import ADDED, summarise
from jaxbin.core.support import MOMENTS
from jaxbin.models._scheme import Scheme
from jaxbin.networks.groups import Groups
from jaxbin.networks.links import Links
from jaxbin.numerics.averages import ratio


class State(eqx.Module):
    """All the variables of the theory: the shares of nodes by state, degree and neighbours.

    You do not build one yourself. Take it from `initial_state` or from a result's `state`. Read it
    with the properties and methods below, or pass it as `initial`. `drift` and a critical point's
    `eigenvector` use the same class for a change of the shares.

    Attributes:
        values: The closure's variables, shaped (states, cells) after any axes of time or batch.
            Under the AME with two states, the cells run through q = 0..k for each degree in turn.
            On `Groups` the degrees of each group come in turn, and the table of links follows all
            the cells. On `Links` the first columns are the nodes, each with its chances over N.
            A state with a `Duration` has a row for each stage: its first in the state's own place,
            and the others after all the states. Nothing else here shows stages.

    Example:
        >>> import jaxbin as jb
        >>> state = jb.initial_state(jb.Degrees([2, 3], [0.5, 0.5]), initial=0.1)
        >>> state.values.shape
        (2, 7)
        >>> print(state.degrees, f"{state.density:.1f}")
        [2 3] 0.1
    """

    values: Float[Array, "*batch states cells"]
    _closure: Closure = eqx.field(static=True)
    _degrees: Support = eqx.field(static=True)
    _is_change: bool = eqx.field(static=True, default=False)
    _scheme: Scheme = eqx.field(
        default=Scheme(), static=True, kw_only=True, repr=False, metadata=ADDED
    )
    _groups: Groups | None = eqx.field(
        default=None, static=True, kw_only=True, repr=False, metadata=ADDED
    )
    _links: Links | None = eqx.field(
        default=None, static=True, kw_only=True, repr=False, metadata=ADDED
    )

    @property
    def degrees(self) -> Int[np.ndarray, " classes"]:
        """The degrees that occur. On `Links` the theory knows none."""
        return np.array(self._degrees)

    @property
    def shares(self) -> dict[int | str, Float[Array, "*batch"]]:
        """The share of nodes in each state."""
        states = self._scheme.plain.states
        return {state: self._share(index) for index, state in enumerate(states)}

    @property
    def density(self) -> Float[Array, "*batch"]:
        """The share of state 1; or, if the model names its states, of what it observes."""
        return self._scheme.plain.density(self._share)

    @property
    def active_links(self) -> Float[Array, "*batch"]:
        """The share of links whose ends differ."""
        if self._is_change:
            raise ValueError("A change of state has no share of active links; read its values.")
        if len(self._scheme.states) > len(self._scheme.plain.states):
            return self._in_stages_of(self._scheme.plain).active_links
        if self._links:
            return self._active_weight(self._links)
        if self._groups:
            states = self.values.shape[-2]
            links = self.values[..., self._edges()[-1] :].reshape(
                *self.density.shape, states**2, -1
            )
            return 1 - links[..., :: states + 1, :].sum((-2, -1)) / links.sum((-2, -1))
        closure, plan = self._form(self._closure, self._scheme)
        return _active_links(
            plan.pack(on_host(self.values)),
            plan.layout,
            closure=closure,
            owners=self._scheme.owners,
        )

    def _active_weight(self, links: Links) -> Array:
        (first, second, sizes, _), nodes = pairs_of(links), len(links._labels)
        x, states = self.values * nodes, self.values.shape[-2]
        if isinstance(self._closure, MeanField):
            alike = x[..., first] * x[..., second]
        else:
            alike = x[..., nodes:].reshape(*x.shape[:-2], states**2, -1)[..., :: states + 1, :]
        return 1 - alike.sum(-2) @ sizes

    @property
    def by_group(self) -> Float[Array, "*batch groups"]:
        """On `Groups`, the density within each group, in the order of their `labels`."""
        if self._groups is None:
            raise AttributeError(NO_GROUPS)
        sizes = self._groups.sizes
        of_class = self._groups._of_node if self._links else self._groups._classes.groups
        sums = self._scheme.plain.density(lambda state: self._sum_by(of_class, state))
        return sums * (sizes.sum() / sizes)

    def by_degree(self, state: int | str | None = None) -> Float[Array, "*batch classes"]:
        """Split the nodes in one state by their degree.

        Args:
            state: 0 or 1, or the name of a state. By default, what is observed.

        Returns:
            For each of `degrees`, the share of all nodes that have that degree and that state.
            Divide by P_k for the density within a degree.

        Example:
            >>> import jaxbin as jb
            >>> state = jb.initial_state(jb.Degrees([2, 3], [0.8, 0.2]), initial=0.1)
            >>> print(state.by_degree(1).round(3))
            [0.08 0.02]
        """
        self._require_degrees()
        if state is None:
            return self._scheme.plain.density(self._by_degree)
        return self._by_degree(self._scheme.position(state))

    def _by_degree(self, index: int) -> Array:
        if self._groups:
            return self._sum_by(np.searchsorted(self._degrees, self._class_degrees), index)
        plan = self._form(self._closure, self._scheme)[1]
        cells, row = plan.layout.variables, plan.pack(on_host(self._row(self.values, index)))
        return cells.sum_by_class(cells.nodes(row))[..., : len(self._degrees)]

    def compartments(self, state: int | str, k: int) -> Float[Array, "*batch cells"]:
        """Split the nodes of one state and one degree by the states of their neighbours.

        Args:
            state: 0 or 1, or the name of a state.
            k: One of the network's degrees.

        Returns:
            The share of all nodes for each q = 0..k, where q counts the neighbours in state 1. With
            named states, q counts the second kind of neighbour, which in SIR is "I". If there are
            more than two kinds, the count of the second changes fastest, then that of the third,
            and so on.

        Example:
            >>> import jaxbin as jb
            >>> state = jb.initial_state(jb.Degrees.regular(2), initial=0.1)
            >>> print(state.compartments(0, k=2).round(3))
            [0.729 0.162 0.009]
        """
        index, k = self._scheme.position(state), checks.integer("k", k)
        self._require_degrees()
        if k not in self._degrees:
            raise ValueError(f"No node has degree {k}. The degrees are {summarise(self.degrees)}.")
        if self._is_change and self._form(self._closure, self._scheme)[0].sampled is not None:
            raise ValueError(
                f"Under {self._closure.name} a change of state is not resolved in q. "
                "Use by_degree, or closure='ame'."
            )
        edges, chosen = self._edges(), np.flatnonzero(self._class_degrees == k)
        cells = edges[chosen, None] + np.arange(np.diff(edges)[chosen[0]])
        return self._row(self._under(NAMED["ame"], self._scheme), index)[..., cells].sum(-2)

    @property
    def _class_degrees(self) -> np.ndarray:
        return self._groups._classes.degrees if self._groups else self.degrees

    def _edges(self) -> np.ndarray:
        """Where the compartments of each class begin, and where the last ones end."""
        return np.cumsum([0, *cell_counts(self._class_degrees, self._scheme.kinds)], dtype=int)

    def _sum_by(self, of_class: np.ndarray, state: int) -> Array:
        """On `Groups`, the nodes in a state, summed over the classes that have the same number."""
        index = of_class if self._links else np.repeat(of_class, np.diff(self._edges()))
        sums = jnp.zeros((*self.values.shape[:-2], index.max() + 1))
        return sums.at[..., index].add(self._row(self.values, state)[..., : len(index)])

    def _row(self, values: Array, state: int) -> Array:
        """The variables of one of the user's states, summed over its stages."""
        if not self._scheme.staging:
            return values[..., state, :]
        return values[..., np.flatnonzero(np.equal(self._scheme.owners, state)), :].sum(-2)

    def _share(self, state: int) -> Array:
        return self._row(self.values, state)[..., : self._node_columns].sum(-1)

    @property
    def _stage_shares(self) -> Float[Array, "*batch stages"]:
        return self.values[..., : self._node_columns].sum(-1)

    @property
    def _node_columns(self) -> int:
        """How many columns of the values count nodes. Those that follow count links."""
        if self._links:
            return len(self._links._labels)
        if self._groups:
            return int(self._edges()[-1])
        hidden = len(hidden_states(self._scheme.kinds)) if self._closure.sampled is None else 0
        return self.values.shape[-1] - hidden * len(self._degrees)

    def _in_stages_of(self, other: Scheme) -> State:
        """The same state, with the stages that another scheme gives the same states."""
        old, values = self._scheme, on_host(self.values)
        new = old.plain
        if other.staging:
            new = new._replace(moves=other.plain.moves).in_stages(dict(other.staging.counts))
        if old.progress == new.progress:
            return self
        if self._closure.feature in MOMENTS:  # which know two states only
            whole = self._under(NAMED["ame"], old)
            return dataclasses.replace(self, values=whole, _closure=NAMED["ame"])._in_stages_of(
                other
            )
        matrix = restaging.transfer(old, new)
        lost = np.flatnonzero(~matrix.any(0))
        known = without_derivatives(values)
        if lost.size and (checks.is_traced(known) or _holds_nodes(known[..., lost, :])):
            name = old.states[lost[0]]
            raise ValueError(
                f"initial has {old.states.count(name)} stages of the state {name!r}, and this "
                f"model's Duration only {new.states.count(name)}, so nodes in the later ones have "
                "no place. Keep the sd and max_stages=, or start anew from initial=state.shares."
            )
        if self._groups or self._links:
            values = restaging.by_pair(values, self._node_columns, matrix)
        elif self._closure.sampled is None:
            values = restaging.by_compartment(values, self.degrees, old, new, matrix)
        elif self._closure.sampled:
            values = restaging.by_neighbour(values, self.degrees, matrix)
        else:
            values = matrix.astype(values.dtype) @ values
        return dataclasses.replace(self, values=values, _scheme=new)

    def _form(self, closure: Closure, scheme: Scheme) -> tuple[Closure, Arrangement]:
        closure, kinds = simplest_form(closure, scheme, self._degrees), closure.kinds(scheme)
        return closure, arrangement(closure.classes(self._degrees), closure.sampled, kinds)

    def _under(self, other: Closure, scheme: Scheme) -> Array:
        """The values that this state has under another closure, and for another scheme."""
        own = self._scheme if self._closure.sampled is None else scheme
        if other.sampled is not None:
            scheme = own
        if own.kinds != scheme.kinds:
            raise ValueError(
                f"initial is a state of closure={self._closure.name!r} that counts other kinds of "
                "neighbour than this model and closure do. Use closure='full' in both calls."
            )
        if self._groups:
            return self.values
        (closure, plan), (other, target) = self._form(self._closure, own), self._form(other, scheme)
        if closure == other:
            return self.values
        x = plan.pack(on_host(self.values))
        return _convert(x, plan.layout, target.layout, old=closure, new=other)[..., target.places]

    def _require_degrees(self) -> None:
        if self._links:
            raise ValueError(
                "A state on Links is by node, and has no degrees or compartments. For by_group, "
                "pass jaxbin.Groups(links, by='degree') or by='node' as the network."
            )
        if isinstance(self._closure, MeanField):
            raise ValueError("A state of closure='mf' has a density and nothing finer.")

    def __repr__(self) -> str:
        *batch, states, cells = np.shape(self.values)
        size = " × ".join(map(str, [*batch, states * cells]))
        what = "change in density" if self._is_change else "density"
        return f"State({self._closure.name}, {size} variables, {what} {summarise(self.density)})"


def _holds_nodes(values: Array) -> bool:
    """Whether there is more than the tiny share that a start gives an empty state."""
    return bool(np.abs(values).sum() > 1e3 * smallest_seed())


@compiled_quickly
def _active_links(x: Array, layout: Layout, *, closure: Closure, owners: tuple[int, ...]) -> Array:
    return closure.active_links(x, layout, owners)


@compiled_quickly
def _convert(x: Array, layout: Layout, target: Layout, *, old: Closure, new: Closure) -> Array:
    def convert(x: Array) -> Array:
        return new.project(old.lift(x, layout, ratio), target)

    return jnp.vectorize(convert, signature="(s,c)->(s,m)")(x)
