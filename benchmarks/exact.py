"""The figures of docs/exact.md: `python -m benchmarks.exact FOLDER [PART ...]`.

FOLDER holds the real networks that the page names.
"""

import functools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import networkx as nx
import numpy as np
import optax

import jaxbin as jb
from benchmarks.case import best_times, run_parts
from benchmarks.groups import TS, epidemics, read
from jaxbin.analysis.solve import Solution
from jaxbin.fitting.fit import Fit

CLUSTERED = nx.powerlaw_cluster_graph(60, 3, 0.8, seed=0)
RUNS = {"netscience": 2000, "CA-GrQc": 500}
BOTH = ["infection", "recovery"]


def _cases(folder: Path) -> Iterator[tuple[str, nx.Graph, jb.Model, float, jb.Exact]]:
    for name, runs in RUNS.items():
        graph = read(folder, name)
        for model, initial in epidemics(graph):
            yield f"{name}, {type(model).__name__}", graph, model, initial, jb.Exact(runs, 0)


def _first_share(result: Solution) -> jax.Array:
    return next(iter(result.shares.values()))


def misses(folder: Path) -> None:
    """The worst miss in time of the first state's share, and the time of a warm call."""
    for name, graph, model, initial, exact in _cases(folder):
        solve = functools.partial(jb.solve, model, ts=TS, initial=initial)
        truth = _first_share(solve(graph, closure=jb.Exact(20 * exact.runs, 1)))
        calls = [
            functools.partial(solve, jb.Degrees.from_graph(graph)),
            functools.partial(solve, jb.Groups(graph, by="node"), tolerance=1e-6),
            functools.partial(solve, graph, closure=exact),
        ]
        cells = (
            f"{abs(_first_share(found) - truth).max():.3f} in {seconds:.2g} s"
            for seconds, found in best_times(*calls, repeats=1, rounds=2)
        )
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def _last_share(
    model: jb.Model, network: object, initial: float, exact: jb.Exact, **changes: object
) -> jax.Array:
    found = jb.solve(model.replace(**changes), network, [10], initial=initial, closure=exact)
    return 1 - _first_share(found)[0]


def gradients(folder: Path) -> None:
    """A gradient in every node's recovery, in solves; and two slopes of equal cost."""
    for name, graph, model, initial, exact in _cases(folder):
        row = _gradients(graph, model, initial, exact)
        print(f"| {name} | {' | '.join(row)} |", flush=True)


def _gradients(graph: nx.Graph, model: jb.Model, initial: float, exact: jb.Exact) -> list[str]:
    nodes, rates = jb.Groups(graph, by="node"), np.ones(len(graph))

    def by_node(rates: jax.Array) -> jax.Array:
        return _last_share(model, nodes, initial, exact, recovery=jb.PerGroup(rates))

    def by_factor(factor: float, runs: int, seed: int) -> jax.Array:
        changes = {"infection": factor * model.infection}
        return _last_share(model, graph, initial, jb.Exact(runs, seed), **changes)

    calls = (lambda: by_node(rates), lambda: jax.grad(by_node)(rates))
    (value, _), (gradient, _) = best_times(*calls, repeats=1, rounds=4)
    few, more = exact.runs // 5, 3 * exact.runs // 10
    ratios = [jax.grad(by_factor)(1.0, few, seed) for seed in range(30)]
    steps = [(by_factor(1.1, more, s) - by_factor(0.9, more, s)) / 0.2 for s in range(30)]
    slopes = (f"{np.mean(each):.3f} ± {np.std(each, ddof=1):.3f}" for each in (ratios, steps))
    return [f"{gradient / value:.1f}", *slopes]


def fits(folder: Path) -> None:
    """Fitted over true rates, from starts wrong by a factor of 2; and the cost in solves."""
    for name, graph, model, initial, exact in _cases(folder):
        for free in (BOTH[:1], BOTH):
            row = _fits(graph, model, initial, exact, free)
            print(f"| {name} | {', '.join(free)} | {' | '.join(row)} |", flush=True)


def _fits(
    graph: nx.Graph, model: jb.Model, initial: float, exact: jb.Exact, free: list[str]
) -> list[str]:
    given = {"initial": initial, "progress": False}
    data = jb.simulate(model, graph, TS, runs=exact.runs, seed=1, **given)
    fit = functools.partial(jb.fit, network=graph, data=data, free=free, **given)
    truth = {name: getattr(model, name) for name in free}

    def ratios(found: Fit) -> str:
        pairs = ((found.values[n] / x, found.errors[n] / x) for n, x in truth.items())
        return ", ".join(f"{value:.3f} ± {error:.3f}" for value, error in pairs)

    with warnings.catch_warnings(action="ignore"):
        row = [ratios(fit(model, check=False))]
    solve = functools.partial(jb.solve, model, graph, TS, initial=initial, closure=exact)
    for factor in (2, 0.5):
        wrong = {"infection": factor * model.infection, "recovery": 1 / factor}
        start = model.replace(**{name: wrong[name] for name in free})
        calls = (solve, functools.partial(fit, start, closure=exact))
        (one, _), (whole, found) = best_times(*calls, repeats=2, rounds=1)
        row += [f"{ratios(found)} in {whole / one:.0f}"]
    return row


def coverage_of(kind: type, data_runs: int, runs: int, data_sets: int) -> list[int]:
    """In how many fits on a small clustered graph each true rate was within two errors."""
    held = []
    for seed in range(data_sets):
        given = {"initial": 0.1, "progress": False}
        data = jb.simulate(kind(0.4), CLUSTERED, TS[:25], runs=data_runs, seed=seed, **given)
        with warnings.catch_warnings(action="ignore"):
            exact = jb.Exact(runs, 1000 + seed)
            fit = jb.fit(kind(0.8, 0.5), CLUSTERED, data, free=BOTH, closure=exact, **given)
        truth = zip(BOTH, (0.4, 1), strict=True)
        held.append(
            [fit.converged and abs(fit.values[n] - x) < 2 * fit.errors[n] for n, x in truth]
        )
    return np.sum(held, 0).tolist()


def coverage(_: Path) -> None:
    for data_runs, runs in [(50, 1000), (200, 200), (1000, 200)]:
        counts = [coverage_of(kind, data_runs, runs, 40) for kind in (jb.models.SIS, jb.models.SIR)]
        cells = (", ".join(map(str, each)) for each in counts)
        print(f"| {data_runs:,} | {runs:,} | {' | '.join(cells)} |", flush=True)


def optimised(final_size: Callable[[jax.Array, jb.Exact], jax.Array], nodes: int) -> jax.Array:
    """The shares after 60 steps of Adam from even ones, each with 2,000 fresh runs."""
    adam, logits = optax.adam(optax.cosine_decay_schedule(0.3, 60)), np.zeros(nodes)
    slope, state = (
        jax.grad(lambda x, exact: final_size(jax.nn.softmax(x), exact)),
        adam.init(logits),
    )
    for step in range(60):
        change, state = adam.update(slope(logits, jb.Exact(2000, step)), state)
        logits = logits + change
    return jax.nn.softmax(logits)


def optimisation(folder: Path) -> None:
    """Extra recovery of ½ a node, shared out on netscience."""
    graph = read(folder, "netscience")
    nodes, sir = jb.Groups(graph, by="node"), epidemics(graph)[1][0]
    degrees, sir = (
        np.array([graph.degree[n] for n in nodes.labels]),
        sir.replace(infection=sir.infection * 4 / 3),
    )

    def solve(shares: jax.Array, exact: jb.Exact) -> Solution:
        model = sir.replace(recovery=jb.PerGroup(1 + len(graph) / 2 * shares))
        return jb.solve(model, nodes, [np.inf], initial=0.05, closure=exact)

    plans = {f"degree^{power}": degrees**power / (degrees**power).sum() for power in range(4)}
    plans["optimised"] = optimised(lambda *given: solve(*given).shares["R"][0], len(graph))
    for name, shares in plans.items():
        found = solve(shares, jb.Exact(40_000, 1000))
        print(f"{name}: {found.shares['R'][0]:.4f} ± {found.shares_error['R'][0]:.4f}", flush=True)


if __name__ == "__main__":
    run_parts(__doc__, misses, gradients, fits, coverage, optimisation)
