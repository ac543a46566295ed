"""One process, and one of the many ways to write it down."""

import pickle
from typing import Any, NamedTuple

import numpy as np

import jaxbin as jb
from tests.campaign.crossings.models import SCHEMES, model_class, payoff_of
from tests.campaign.crossings.networks import NETWORKS, NODES
from tests.campaign.crossings.parameters import Value
from tests.campaign.crossings.starts import STARTS, Chances

TIMES = np.array([0, 0.2, 0.5, 1.1, 2])


class Case(NamedTuple):
    """States, nodes and groups go by number. Only what is written for jaxbin has their labels."""

    scheme_name: str
    weights: tuple
    drive: Value
    relief: Value
    averaged: bool
    graph: str
    network_kind: str
    start_kind: str
    chances: Chances
    closure: Any
    seed: int

    order: tuple[int, ...]  # the states, as the model lists them
    names: tuple[str, ...] | None
    observed: int | None
    nodes: tuple
    group_names: tuple
    shuffle: int  # fixes the order of the entries in every dict and list
    unit: float = 1.0  # of time
    pickled: bool = False

    @property
    def scheme(self):
        return SCHEMES[self.scheme_name]

    @property
    def kind(self):
        return NETWORKS[self.network_kind]

    @property
    def start(self):
        return STARTS[self.start_kind]

    @property
    def ts(self):
        return TIMES * self.unit

    @property
    def groups(self):
        return self.kind.names(self) if self.kind.split else ()

    @property
    def group_of(self):
        return self.kind.split(self.graph) if self.kind.split else np.zeros(NODES, int)

    @property
    def group_places(self):
        """Where each group stands on the last axis of `by_group`."""
        return list(map(self.network().labels.index, self.groups))

    @property
    def table(self):
        """Each node's chance of each state, with any state that nothing enters."""
        return np.pad(self.chances.table, [(0, 0), (0, len(self.order) - self.scheme.size)])

    @property
    def has_seed_state(self):
        """Whether a bare number starts the scheme's seed state, and leaves the rest in state 0."""
        return bool(self.scheme.seed_state) and self.order == tuple(sorted(self.order))

    @property
    def shown(self):
        """The state that `density` is the share of."""
        if not self.names:
            return self.order[1]
        counted = {state for move in self.scheme.moves for state in move.counted}
        return min(counted, key=self.order.index) if self.observed is None else self.observed

    @property
    def switches(self):
        return sorted({*self.drive.times, *self.relief.times})

    def frozen_at(self, time):
        """The case with the parameters that hold at this time."""
        drive, relief = (Value((v.at(time),), (), v.style) for v in (self.drive, self.relief))
        return self._replace(drive=drive, relief=relief)

    def state_name(self, state):
        return self.names[state] if self.names else self.order.index(state)

    def listed(self, items):
        items = list(items)
        return [items[i] for i in np.random.default_rng(self.shuffle).permutation(len(items))]

    def model(self):
        drive, relief = self.drive.write(self), self.relief.write(self)
        options = {"averaged": self.averaged} if self.scheme.pair_rates else {}
        if self.scheme_name == "game":
            payoff = payoff_of(self.weights)[np.ix_(self.order, self.order)]
            return self._sent(jb.models.Game(payoff, drive, **options))
        if self.names and self.observed is not None:
            options["observed"] = self.names[self.observed]
        written = model_class(self.scheme_name, self.order, self.names)
        return self._sent(written(drive, relief, self.weights, **options))

    def network(self):
        return self._sent(self.kind.write(self))

    def initial(self):
        """The keywords that give the start."""
        return self._sent(self.start.write(self))

    def call(self, function, *arguments, **options):
        return self._sent(function(self.model(), self.network(), *arguments, **options))

    def _sent(self, thing):
        return pickle.loads(pickle.dumps(thing)) if self.pickled else thing

    def __str__(self):
        parts = (self.scheme_name, self.graph, self.network_kind, self.start_kind, self.closure)
        return "; ".join(map(str, parts))
