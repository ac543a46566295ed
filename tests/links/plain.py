"""The exact process on links, written the slow and plain way: a master equation and a simulator.

Both take the user's own table, and call the model's own `rates`.
"""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy.linalg import expm

import jaxbin as jb


class Sums(Mapping):
    """The `q` of a model with named states. `parts` is shaped (states, layers, cells)."""

    def __init__(self, states, layers, parts):
        self.states, self.layers, self.parts = states, layers, parts

    def __getitem__(self, key):
        if isinstance(key, tuple):
            return self.parts[self.states.index(key[0]), self.layers.index(key[1])]
        return self.parts[self.states.index(key)].sum(0)

    def __iter__(self):
        return iter(self.states)

    def __len__(self):
        return len(self.states)


class Plain(NamedTuple):
    """Nodes are 0 to `size` − 1. The table has source, target and any of the other columns."""

    table: pd.DataFrame
    size: int
    directed: bool = False
    period: float | None = None
    groups: tuple | None = None

    def network(self):
        given = {name: name for name in ("layer", "start", "end") if name in self.table}
        links = jb.Links(
            self.table, directed=self.directed, period=self.period, nodes=range(self.size), **given
        )
        return jb.Groups(links, dict(enumerate(self.groups))) if self.groups else links

    @property
    def layers(self):
        return sorted(set(self.table.get("layer", [None])))

    def present(self, t):
        """The rows that are there at this time."""
        if "start" not in self.table:
            return self.table
        start, end = self.table["start"], self.table["end"]
        if self.period:
            with np.errstate(invalid="ignore"):
                return self.table[np.isinf(end) | ((t - start) % self.period < end - start)]
        return self.table[(start <= t) & (t < end)]

    def weights(self, t):
        """Shaped (layers, sources, targets)."""
        found = np.zeros((len(self.layers), self.size, self.size))
        for row in self.present(t).itertuples():
            layer = self.layers.index(getattr(row, "layer", None))
            found[layer, row.source, row.target] += getattr(row, "weight", 1)
        return found if self.directed else found + found.swapaxes(1, 2)

    def dates(self, model, end):
        """The times before `end` at which a link or a parameter changes."""
        times = self.table.filter(["start", "end"]).to_numpy().ravel()
        if self.period:
            times = np.add.outer(times, self.period * np.arange(-9, end / self.period + 9)).ravel()
        for field in vars(model).values():
            times = np.append(times, field.times if isinstance(field, jb.Schedule) else [])
        return np.unique(times[(times > 0) & (times < end)])

    def rates(self, model, t, states):
        """For states shaped (rows, nodes), the rate at which each node enters each state."""
        names, weights = states_of(model), self.weights(t)
        parts = np.einsum("rja,lji->alri", np.eye(len(names))[states], weights)
        k = np.broadcast_to(weights.sum((0, 1)), states.shape)
        # Sums in another order may leave a count a rounding error above k.
        k, parts = k.round(12), parts.round(12)

        def now(value):
            value = value.at(t) if isinstance(value, jb.Schedule) else value
            by_group = isinstance(value, jb.PerGroup)
            return np.array([value[group] for group in self.groups]) if by_group else value

        is_leaf = lambda value: isinstance(value, jb.Schedule | jb.PerGroup)  # noqa: E731
        model = jax.tree.map(now, model, is_leaf=is_leaf)
        if isinstance(model, jb.MultiStateModel):
            moves = model.rates(k, Sums(names, self.layers, parts))
        else:
            moves = dict(zip([(0, 1), (1, 0)], model.rates(k, parts[1].sum(0)), strict=True))
        found = np.zeros((*states.shape, len(names)))
        for (old, new), rate in moves.items():
            found[..., names.index(new)] += np.where(states == names.index(old), rate, 0)
        return found

    def active_links(self, t, states):
        rows = self.present(t)
        sizes = np.abs(rows.get("weight", np.ones(len(rows)))).to_numpy()
        differ = states[:, rows["source"]] != states[:, rows["target"]]
        return differ @ sizes / (sizes.sum() or 1)

    def generator(self, model, t):
        """By rows; and the configurations."""
        count = len(states_of(model))
        states = np.array(list(itertools.product(range(count), repeat=self.size)))
        digits, rows = count ** np.arange(self.size)[::-1], np.arange(len(states))[:, None, None]
        generator, rates = np.zeros((len(states),) * 2), self.rates(model, t, states)
        targets = rows + (np.arange(count) - states[..., None]) * digits[:, None]
        np.add.at(generator, (rows, targets), rates)
        return generator - np.diag(rates.sum((1, 2))), states

    def master(self, model, ts, chances):
        """The chance of each node's state, shaped (times, nodes, states); and the active links."""
        states = self.generator(model, 0)[1]
        p, found = np.asarray(chances)[states].prod(1), {}
        edges = np.unique([0, *ts, *self.dates(model, ts[-1])])
        for before, t in zip([0, *edges], edges, strict=False):
            p = p @ expm(self.generator(model, (before + t) / 2)[0] * (t - before))
            each = np.tensordot(p, np.eye(len(chances))[states], 1)
            found[t] = each, p @ self.active_links(t, states)
        return tuple(map(np.array, zip(*map(found.get, ts), strict=True)))

    def run(self, model, end, states, rng):
        """The states at the time `end`, by Gillespie's method, for all rows of `states` at once."""
        states = states.copy()
        for before, after in itertools.pairwise([0, *self.dates(model, end), end]):
            clocks, going = np.full(len(states), float(before)), np.arange(len(states))
            while going.size:
                rates = self.rates(model, (before + after) / 2, states[going])
                partial = rates.reshape(going.size, -1).cumsum(1)
                with np.errstate(divide="ignore"):
                    clocks[going] += rng.exponential(size=going.size) / partial[:, -1]
                chosen = (partial <= rng.random((going.size, 1)) * partial[:, -1:]).sum(1)
                due = clocks[going] < after
                going, (node, new) = going[due], divmod(chosen[due], rates.shape[2])
                states[going, node] = new
        return states


def states_of(model):
    return tuple(getattr(model, "states", (0, 1)))


def assert_mean(runs, expected, errors=4.5):
    """Runs along the first axis agree with a mean. Three more runs could have been different."""
    runs = np.asarray(runs, float)
    allowed = errors * runs.std(0) / np.sqrt(len(runs)) + 3 / len(runs)
    assert (np.abs(runs.mean(0) - expected) <= allowed).all(), (runs.mean(0), expected)
