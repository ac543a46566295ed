"""Small systems with schedules, shared so that each is compiled once."""

import networkx as nx
import numpy as np

import jaxbin as jb

NET = jb.Degrees([2, 3, 6], [0.4, 0.4, 0.2])
TS = np.array([0, 0.5, 1, 2.5, 4, 6.0])
TIMES, VALUES = [1.0, 4.0], [1.5, 0.2, 1.0]
LOCKDOWN = jb.Schedule(TIMES, VALUES)
CLUBS = jb.Groups(nx.petersen_graph(), by={n: "ab"[n > 3] for n in range(10)})


class Checked(jb.Model):
    """A user's model, in NumPy, whose own check compares numbers."""

    spread: float
    cure: float = 1.0

    def __check_init__(self):
        if self.cure > 5:
            raise ValueError("cure is at most 5")

    def rates(self, k, q):
        return 0.02 + self.spread * np.sqrt(q), self.cure


def in_legs(models, switches, network, ts, initial, **options):
    """The density from a call of `solve` for each period, with constant rates."""
    densities = []
    for model, begins, ends in zip(models, [0, *switches], [*switches, ts[-1]], strict=True):
        within = ts[len(densities) :][ts[len(densities) :] <= ends]
        leg = jb.solve(model, network, np.append(within, ends) - begins, initial=initial, **options)
        densities, initial = [*densities, *np.asarray(leg.density)[:-1]], leg.state
    return np.array(densities)
