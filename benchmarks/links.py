"""The simulator on `Links`, beside a peer and beside the simulator on a bare graph."""

import functools
import random

import networkx as nx
import numpy as np

import jaxbin as jb
from benchmarks.case import Row, best_times
from benchmarks.simulation import (
    RUNS,
    SETTING,
    TS,
    import_peer,
    regular_graph,
    require_agreement,
)

ON_ONE_THREAD = {"seed": 0, "threads": 1, "progress": False}


def with_weights(graph: nx.Graph) -> nx.Graph:
    """A copy with lognormal weights of mean 1."""
    graph, weights = graph.copy(), np.random.default_rng(0).lognormal(-0.5, 1, graph.size())
    nx.set_edge_attributes(graph, dict(zip(graph.edges, weights.tolist(), strict=True)), "weight")
    return graph


@functools.cache
def weighted_random_graph() -> nx.Graph:
    return with_weights(nx.fast_gnp_random_graph(10**5, 6e-5, seed=0))


def weighted_sir() -> list[Row]:
    """Each side has the network ready made; and then ours has to make its `Links` too."""
    eon, graph, model = import_peer("EoN"), weighted_random_graph(), jb.models.SIR(0.6)
    links, rng = jb.Links(graph), np.random.default_rng(0)
    run = functools.partial(jb.simulate, model, ts=TS, initial=0.01, runs=20, **ON_ONE_THREAD)
    (ours, result), (whole, _), (theirs, found) = best_times(
        lambda: run(network=links),
        lambda: run(network=jb.Links(graph)),
        lambda: eon.fast_SIR(graph, 0.6, 1.0, rho=0.01, transmission_weight="weight", rng=rng),
        repeats=1,
        rounds=2,
    )
    require_agreement(result.shares["R"][:, -1], [found[3][-1] / len(graph)])
    case = "`simulate`, SIR with lognormal weights, mean degree 6, N = 10⁵, each of 20 runs"
    return [
        Row(case, "EoN `fast_SIR`", ours / 20, theirs, 40),
        Row(
            "the same, with the making of `Links` from networkx",
            "EoN `fast_SIR`",
            whole / 20,
            theirs,
            40,
        ),
    ]


def weighted_sir_with_gamma_period() -> Row:
    """The peer's delays come from the standard library, which is the fastest for single draws."""
    eon, graph, rng = import_peer("EoN"), weighted_random_graph(), random.Random(0)
    model, links = jb.models.SIR(0.6, jb.Duration.gamma(mean=1, sd=0.5)), jb.Links(graph)

    def delays(node: int, susceptible: list[int]) -> tuple[dict[int, float], float]:
        period, links = rng.gammavariate(4, 0.25), graph.adj[node]
        waits = {other: rng.expovariate(0.6 * links[other]["weight"]) for other in susceptible}
        return {other: wait for other, wait in waits.items() if wait < period}, period

    (ours, result), (theirs, found) = best_times(
        lambda: jb.simulate(model, links, [*TS, np.inf], initial=0.01, runs=20, **ON_ONE_THREAD),
        lambda: eon.fast_nonMarkov_SIR(
            graph, trans_and_rec_time_fxn=delays, rho=0.01, rng=np.random.default_rng(0)
        ),
        repeats=1,
        rounds=2,
    )
    require_agreement(result.shares["R"][:, -1], [found[3][-1] / len(graph)])
    case = "`simulate`, SIR with those weights and a gamma period, to the end, each of 20 runs"
    return Row(case, "EoN `fast_nonMarkov_SIR`", ours / 20, theirs, 35)


def weighted_glauber() -> Row:
    """With unit weights the two must agree."""
    model, graph = jb.models.Glauber(5.0), regular_graph()
    run = functools.partial(jb.simulate, model, ts=TS, initial=0.5, runs=RUNS, **ON_ONE_THREAD)
    links = jb.Links(with_weights(graph))
    (ours, _), (theirs, bare) = best_times(
        lambda: run(network=links), lambda: run(network=graph), repeats=1, rounds=2
    )
    require_agreement(run(network=jb.Links(graph)).active_links[:, -1], bare.active_links[:, -1])
    case = f"`simulate`, Glauber with lognormal weights, {SETTING}, {RUNS} runs"
    return Row(case, "the same without weights", ours, theirs, 1 / 4)


CASES = [weighted_sir, weighted_sir_with_gamma_period, weighted_glauber]
