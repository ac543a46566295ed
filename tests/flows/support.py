"""What flows must satisfy, whoever counts them."""

import numpy as np

import jaxbin as jb


class Ward(jb.MultiStateModel):
    """Two ways out of one state, and a way back: its flows do not follow from its shares."""

    states = ("S", "I", "R", "D")
    infection: float
    recovery: float = 0.5
    death: float = 0.1

    def rates(self, k, q):
        return {
            ("S", "I"): self.infection * q["I"],
            ("I", "R"): self.recovery,
            ("I", "D"): self.death,
            ("R", "S"): 0.2,
        }


class Persuasion(jb.PairModel):
    def rates(self, k, q):
        return 0.1, 0.3

    def pair_rates(self, k, q, k_other, q_other):
        return (1 + q_other) / (1 + k), 0.5 / k_other


def net_flow(flows, state):
    return sum(((new == state) - (old == state)) * flow for (old, new), flow in flows.items())


def assert_balanced(result, tolerance=1e-8):
    """Each share is its start, plus the flows in, less those out. The first time must be 0."""
    flows = result.flows
    for state, share in result.shares.items():
        np.testing.assert_allclose(net_flow(flows, state), share - share[..., :1], 0, tolerance)
    for move, flow in flows.items():
        np.testing.assert_allclose(flows.by_interval[move].cumsum(-1), flow, 1e-12, tolerance)
    if result._groups is not None:
        sizes, observed = result._groups.sizes, result._states[result._observed]
        change = result.by_group - result.by_group[0]
        np.testing.assert_allclose(net_flow(flows.by_group, observed), change, 0, tolerance)
        for move, flow in flows.items():
            mean = np.atleast_2d(flow).mean(0)
            np.testing.assert_allclose(flows.by_group[move] @ sizes / sizes.sum(), mean, 1e-12)
