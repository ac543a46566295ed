"""The figures of docs/histories.md: `python -m benchmarks.histories`."""

import time

import jax
import networkx as nx
import numpy as np

import jaxbin as jb
from benchmarks.case import best_times
from benchmarks.links import with_weights


def coverage_of(nodes: int, data_sets: int) -> dict[str, int]:
    """In how many outbreaks from five nodes each true value was within two errors of its fit."""
    graph, held = nx.powerlaw_cluster_graph(nodes, 3, 0.5, seed=0), []
    truth, start = (jb.models.SIR(x, jb.Duration.gamma(x / 0.3, x / 0.6)) for x in (0.3, 0.6))
    for seed in range(data_sets):
        run = jb.simulate(truth, graph, [np.inf], initial_nodes=range(5), seed=seed, events=True)
        fit = jb.fit(start, graph, jb.History(run), free=["infection", "recovery"], progress=False)
        found, errors = (np.hstack(jax.tree.leaves(each)) for each in (fit.values, fit.errors))
        held.append(abs(found - (0.3, 1, 0.5)) < 2 * errors)
    return dict(zip(("infection", "mean", "sd"), np.sum(held, 0).tolist(), strict=True))


def cost() -> None:
    graph = nx.random_regular_graph(6, 10**5, seed=0)
    cases = {
        "SIS on a graph": (nx.to_scipy_sparse_array(graph), jb.models.SIS),
        "SIS with lognormal weights": (jb.Links(with_weights(graph)), jb.models.SIS),
        "the same with a gamma period": (
            jb.Links(with_weights(graph)),
            lambda x, y: jb.models.SIS(x, jb.Duration.gamma(y, y / 2)),
        ),
    }
    for name, (network, kind) in cases.items():
        print(f"| {name} | {_cost(network, kind)} |", flush=True)


def _cost(network: object, kind: type) -> str:
    def simulate(events: bool = False) -> object:
        given = {"initial": 0.5, "seed": 0, "threads": 1, "progress": False}
        return jb.simulate(kind(0.5, 1.0), network, [9], events=events, **given)

    history, point = jb.History(simulate(events=True)), np.array([0.5, 1.0])
    jb.log_likelihood(kind(*point), network, jb.History(simulate(events=True), end=0.01))
    began = time.perf_counter()
    jb.log_likelihood(kind(*point), network, history)
    first = time.perf_counter() - began
    both = jax.jit(jax.value_and_grad(lambda x: jb.log_likelihood(kind(*x), network, history)))
    (ours, _), (run, _) = best_times(lambda: both(point), simulate, repeats=3, rounds=3)
    return f"{len(history.events):,} | {run:.2f} s | {first:.2f} s | {ours * 1000:.3g} ms"


if __name__ == "__main__":
    cost()
    for nodes in (30, 300):
        print(nodes, "nodes:", coverage_of(nodes, 100), flush=True)
