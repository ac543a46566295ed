"""The master equation of a small graph, written from a model's own methods."""

import itertools

import jax.numpy as jnp
import networkx as nx
import numpy as np

import jaxbin as jb

# A triangle, a hub and a leaf.
GRAPH = nx.Graph([(0, 1), (0, 2), (1, 2), (0, 3), (0, 4), (3, 4), (4, 5)])


class Complex(jb.Model):
    strength: float

    def rates(self, k, q):
        return 0.05 + self.strength * q**2, 1.0


class Peers(jb.PairModel):
    """One direction depends on the node alone, and the other on both ends."""

    def rates(self, k, q):
        return 0.1, 0.2 * jnp.sqrt(k)

    def pair_rates(self, k, q, k_other, q_other):
        return q / k, (1 + q_other) / (k + k_other)


class Healers(jb.PairModel):
    """A constant pair rate one way, and one that the neighbour sets the other way."""

    def rates(self, k, q):
        return 0.0, 0.0

    def pair_rates(self, k, q, k_other, q_other):
        return 0.7, 0.3 * q_other**2


class Spiky(jb.Model):
    """One rare cell is far faster than the rest, so that thinning is given up."""

    def rates(self, k, q):
        return 0.3 + 0.4 * q + 1e4 * (q == 4), 1.0


def master_equation(model, graph):
    """The generator, by rows, and the density and active links of each configuration."""
    links = nx.to_numpy_array(graph, nodelist=sorted(graph))
    size = len(links)
    states = np.array(list(itertools.product((0, 1), repeat=size)))
    q = states @ links
    k = np.broadcast_to(links.sum(axis=1), q.shape)
    up, down = model.rates(k, q)
    rates = np.where(states, down, up)
    mixed = links * (states[:, :, None] != states[:, None, :])
    if isinstance(model, jb.PairModel):
        k = np.maximum(k, 1)
        up, down = model.pair_rates(k[:, :, None], q[:, :, None], k[:, None, :], q[:, None, :])
        rates = rates + (mixed * np.where(states[:, :, None], down, up)).sum(axis=2)
    generator = np.diag(-rates.sum(axis=1))
    rows = np.arange(len(states))[:, None]
    generator[rows, rows ^ (1 << np.arange(size)[::-1])] = rates
    return generator, states.mean(axis=1), mixed.sum(axis=(1, 2)) / links.sum()
