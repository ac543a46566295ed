"""Models with named states, and the exact process of any of them on a tiny graph."""

import itertools

import networkx as nx
import numpy as np
from scipy import sparse

import jaxbin as jb
from jaxbin.models import SIR

NET = jb.Degrees([2, 3, 6], [0.4, 0.4, 0.2])
TS = np.array([0.0, 0.5, 2.0, 8.0])
SIRS = SIR(1.5, waning=0.5)


class NamedSIS(jb.MultiStateModel):
    states = ("S", "I")
    infection: float

    def rates(self, k, q):
        return {("I", "S"): 1.0, ("S", "I"): 0.01 + self.infection * q["I"]}


class Branching(jb.MultiStateModel):
    """It counts its first state, and has two ways out of one."""

    states = ("a", "b", "c")

    def rates(self, k, q):
        return {
            ("a", "b"): 0.3,
            ("b", "a"): 0.2 + 0.3 * q["a"] ** 2,
            ("b", "c"): 0.1 * k,
            ("c", "a"): 0.1 + q["a"],
        }


def configurations(states, graph):
    """Every configuration, and how many neighbours in each state its nodes have."""
    links = nx.to_numpy_array(graph, nodelist=sorted(graph))
    every = np.array(list(itertools.product(range(states), repeat=len(links))))
    return every, np.stack([(every == state) @ links for state in range(states)])


def master_equation(model, graph):
    """The generator, by rows; and the shares and the active links of each configuration."""
    names = list(model.states)
    every, counts = configurations(len(names), graph)
    rates = model.rates(counts.sum(0), dict(zip(names, counts, strict=True)))
    generator = sparse.csr_array((len(every),) * 2)
    for (old, new), rate in rates.items():
        row, node = np.nonzero(every == names.index(old))
        step = (names.index(new) - names.index(old)) * len(names) ** (len(graph) - 1 - node)
        values = np.broadcast_to(rate, every.shape)[row, node]
        generator += sparse.csr_array((values, (row, row + step)), generator.shape)
    generator = generator.toarray() - np.diag(generator.sum(1))
    shares = {name: (every == index).mean(1) for index, name in enumerate(names)}
    alike = np.take_along_axis(counts, every[None], 0)[0].sum(1)
    return generator, shares, 1 - alike / counts.sum((0, 2))
