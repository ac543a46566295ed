"""Models with more than two states, beside their peers."""

import functools
import itertools
from collections.abc import Mapping

import jax
import networkx as nx
import numpy as np

import jaxbin as jb
from benchmarks.case import Row, best_times
from benchmarks.fresh import Figure
from benchmarks.process import first_call, python_process
from benchmarks.simulation import (
    DURATION,
    RUNS,
    SETTING,
    TS,
    import_peer,
    random_matrix,
    regular_graph,
    require_agreement,
)
from benchmarks.theory import broad, first_solve

_SETUP = """
import numpy as np, jaxbin as jb
net, ts = jb.Degrees.power_law(2.5, 2, 200), np.linspace(0, 20, 101)
"""
_QUIET = {"seed": 0, "threads": 1, "progress": False}


class Opinions(jb.MultiStateModel):
    """A noisy voter with three opinions."""

    states = ("a", "b", "c")
    noise: float

    def rates(self, k: jax.Array, q: Mapping[str, jax.Array]) -> dict[tuple[str, str], jax.Array]:
        return {(s, t): self.noise + q[t] / k for s in self.states for t in self.states if s != t}


def sir_simulation() -> Row:
    eon, runs = import_peer("EoN"), 20
    graph = nx.from_scipy_sparse_array(random_matrix(jb.Degrees.regular(6), 10**5))
    rng = np.random.default_rng(0)
    (ours, result), (theirs, (*_, recovered)) = best_times(
        lambda: jb.simulate(jb.models.SIR(0.5), graph, TS, initial=0.01, runs=runs, **_QUIET),
        lambda: eon.fast_SIR(graph, 0.5, 1.0, rho=0.01, tmax=DURATION, rng=rng),
        repeats=1,
        rounds=3,
    )
    require_agreement(result.shares["R"][:, -1], [recovered[-1] / len(graph)])
    first = first_call(
        f"jb.simulate(jb.models.SIR(0.5), graph, {TS.tolist()}, initial=0.01, **{_QUIET}).size",
        "import networkx as nx; graph = nx.random_regular_graph(6, 10**5, seed=0)",
    )
    case = "`simulate`, SIR, 6-regular, N = 10⁵, one run"
    return Row(case, "EoN `fast_SIR`", ours / runs, theirs, 50, first)


def three_opinions() -> Row:
    sponet, graph, noise = import_peer("sponet"), regular_graph(), 0.01
    parameters = sponet.CNVMParameters(num_opinions=3, network=graph, r=1, r_tilde=noise)
    peer, rng, initial = sponet.CNVM(parameters), np.random.default_rng(0), {"b": 1 / 3, "c": 1 / 3}
    (ours, result), (theirs, finals) = best_times(
        lambda: jb.simulate(Opinions(noise), graph, TS, initial=initial, runs=RUNS, **_QUIET),
        lambda: [peer.simulate(DURATION, t_eval=TS, rng=rng)[1][-1] for _ in range(RUNS)],
        repeats=1,
        rounds=2,
    )
    a, b = np.array(graph.edges).T
    require_agreement(result.active_links[:, -1], [np.mean(x[a] != x[b]) for x in finals])
    case = f"`simulate`, noisy voter with three opinions, {SETTING}, {RUNS} runs"
    return Row(case, "SPoNet", ours, theirs, 2)


def sir_theory() -> Row:
    eon, network, ts = import_peer("EoN"), broad(20), np.linspace(0, 20, 101)
    start, table = jb.initial_state(network, initial=0.05), np.zeros((21, 21))
    for k in network.degrees:
        q = np.arange(k + 1)
        table[k - q, q] = start.compartments(0, k)
    (ours, result), (theirs, (_, _, infected, _)) = best_times(
        lambda: jb.solve(jb.models.SIR(0.4), network, ts, initial=0.05),
        lambda: eon.SIR_effective_degree(
            table.copy(), 0.05, 0.0, 0.4, 1.0, tmax=20, tcount=len(ts)
        ),
        repeats=30,
        rounds=2,
    )
    np.testing.assert_allclose(result.density, infected, atol=1e-6)
    case, peer = "`solve`, SIR, degrees 2 to 20", "EoN `SIR_effective_degree`"
    return Row(case, peer, ours, theirs, 300, first_solve("SIR"))


def seir_with_hubs() -> list[Figure]:
    """Each in a process of its own, so that it has its own peak of memory."""
    call = "jb.solve(jb.models.{}, net, ts, initial=0.05).density".format
    with python_process(_SETUP) as four, python_process(_SETUP) as two:
        turns = [(four(call("SEIR(0.4, 0.7)")), two(call("SIS(0.4)"))) for _ in range(3)]
    seconds = np.min([[run.seconds for run in turn] for turn in turns], axis=0)
    memory = turns[-1][0].gigabytes / turns[-1][1].gigabytes
    case = "warm `solve` of SEIR over that of SIS, degrees 2 to 200"
    return [
        Figure(case, seconds[0] / seconds[1], "×", 10),
        Figure("its peak memory over that of SIS", memory, "×", 10),
    ]


def chain(count: int) -> jb.MultiStateModel:
    """An infection that passes through all other states, and is caught from the last."""
    names = tuple(map(str, range(count)))

    class Chain(jb.MultiStateModel):
        states = names

        def rates(self, k: jax.Array, q: Mapping[str, jax.Array]) -> dict:
            onward = dict.fromkeys(itertools.pairwise(names[1:]), count / 2)
            return {("0", "1"): 2.0 * q[names[-1]], (names[-1], "0"): 1.0, **onward}

    return Chain()


def many_states() -> list[Figure]:
    """The longer chain has 16 times the variables, and 4 times the rates."""
    calls = (
        functools.partial(jb.solve, chain(count), jb.Degrees.regular(4), [1, 3], initial=0.2)
        for count in (8, 32)
    )
    (few, _), (many, _) = best_times(*calls, repeats=2, rounds=4)
    return [Figure("warm `solve` of a chain of 32 states over that of 8", many / few, "×", 30)]


CASES = [sir_simulation, three_opinions, sir_theory, seir_with_hubs, many_states]
