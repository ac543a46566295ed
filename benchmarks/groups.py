"""The figures of docs/groups.md: `python -m benchmarks.groups FOLDER [PART ...]`.

FOLDER holds the real networks that the page names.
"""

import multiprocessing
import resource
import statistics
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import networkx as nx
import numpy as np

import jaxbin as jb
from benchmarks.case import run_parts

FILES = {
    "power grid": "out.opsahl-powergrid",
    "CA-GrQc": "CA-GrQc.txt",
    "polblogs": "polblogs.gml",
    "USAir97": "USAir97.net",
    "netscience": "ca-netscience.mtx",
}
TS = np.linspace(0, 10, 41)


def read(folder: Path, name: str) -> nx.Graph:
    with warnings.catch_warnings(action="ignore"):
        return jb.read_network(folder / FILES[name], progress=False)


def epidemics(graph: nx.Graph) -> list[tuple[Any, float]]:
    """SIS and SIR with their seeds, equally far above the threshold on any network."""
    degrees = jb.Degrees.from_graph(graph)
    branching = float(degrees.moment(2) / degrees.mean) - 1
    return [
        (jb.models.SIS(2 / branching, spontaneous=0.01), 0.1),
        (jb.models.SIR(3 / branching), 0.05),
    ]


def misses(model: Any, graph: nx.Graph, initial: float) -> list[float]:
    """The worst miss in time of the first state's share: by `Degrees`, by degree and by node."""
    runs = jb.simulate(model, graph, TS, initial=initial, runs=10**7 // len(graph), seed=0)
    first, exact = next(iter(runs.shares.items()))
    networks = (graph, jb.Groups(graph, "degree"), jb.Groups(graph, "node"))
    found = (jb.solve(model, network, TS, initial=initial, tolerance=1e-5) for network in networks)
    return [float(abs(theory.shares[first] - exact.mean(0)).max()) for theory in found]


def accuracy(folder: Path) -> None:
    for name in FILES:
        graph = read(folder, name)
        row = [miss for model, seeds in epidemics(graph) for miss in misses(model, graph, seeds)]
        print(f"| {name} | {' | '.join(f'{miss:.3f}' for miss in row)} |", flush=True)
    found = misses(jb.models.Threshold(count=2), read(folder, "power grid"), 0.1)
    print("Threshold(count=2) on the power grid:", np.round(found, 3))
    found = misses(jb.models.Threshold(fraction=0.4), read(folder, "power grid"), 0.1)
    print("Threshold(fraction=0.4) on the power grid:", np.round(found, 3))


def towns(folder: Path) -> None:
    size, seeds = 4000, jb.PerGroup([0.03, 0.0])
    chances = np.array([[8, 0.1], [0.1, 3]]) / size
    graph = nx.stochastic_block_model([size, size], chances.tolist(), seed=0)
    groups = jb.Groups(graph, "block")
    for model in (jb.models.SIS(0.3), jb.models.SIR(0.4)):
        runs = jb.simulate(model, groups, TS, initial=seeds, runs=1250, seed=0)
        first, exact = next(iter(runs.shares.items()))
        both = (
            jb.solve(model, graph, TS, initial=0.015),
            jb.solve(model, groups, TS, initial=seeds),
        )
        print(model, [f"{abs(found.shares[first] - exact.mean(0)).max():.3f}" for found in both])


def warm_seconds(*calls: Callable[[], Any], rounds: int = 3) -> list[float]:
    """The median time of each call. They take turns, after one round that compiles."""

    def seconds(call: Callable[[], Any]) -> float:
        begun = time.perf_counter()
        jax.block_until_ready(call())
        return time.perf_counter() - begun

    table = [[seconds(call) for call in calls] for _ in range(rounds + 1)]
    return [statistics.median(column) for column in zip(*table[1:], strict=True)]


def cost_at(nodes: int) -> tuple[int, float, float]:
    """The links, and the seconds and further megabytes of a solve, in a process of its own."""
    graph = nx.gnm_random_graph(nodes, 3 * nodes, seed=0)
    (model, initial), groups = epidemics(graph)[0], jb.Groups(graph, "node")
    jb.solve(model, jb.Groups(nx.path_graph(3), "node"), TS, initial=initial)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    (seconds,) = warm_seconds(lambda: jb.solve(model, groups, TS, initial=initial), rounds=1)
    return 3 * nodes, seconds, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024


def speed(folder: Path) -> None:
    for nodes in (5_000, 50_000):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            print("{:,} links: {:.2f} s, {:.0f} MB".format(*pool.submit(cost_at, nodes).result()))
    graph = read(folder, "CA-GrQc")
    (model, initial), nodes = epidemics(graph)[0], jb.Groups(graph, "node")

    def prevalence(recovery: Any) -> Any:
        each = model.replace(recovery=jb.PerGroup(recovery))
        return jb.solve(each, nodes, TS, initial=initial).density[-1]

    runs, value, gradient = warm_seconds(
        lambda: jb.simulate(model, graph, TS, initial=initial, runs=3000, seed=0, threads=1),
        lambda: prevalence(np.ones(len(graph))),
        lambda: jax.grad(prevalence)(np.ones(len(graph))),
    )
    print(f"3,000 runs {runs:.2f} s; solve {value:.2f} s, which is {value / runs:.2f} of those")
    print(f"gradient {gradient:.2f} s, which is {gradient / value:.1f} solves")


def fit(folder: Path) -> None:
    graph = read(folder, "CA-GrQc")
    model, initial = epidemics(graph)[0]
    data = jb.simulate(model, graph, TS, initial=initial, runs=100, seed=0)
    for name, network in (("Degrees", graph), ("by node", jb.Groups(graph, "node"))):
        found = jb.fit(
            model.replace(infection=0.1), network, data, free="infection", initial=initial
        )
        value, error = found.values["infection"], found.errors["infection"]
        print(f"{name}: {value:.4f} ± {error:.4f}, {value / model.infection - 1:+.1%} off")


if __name__ == "__main__":
    run_parts(__doc__, accuracy, towns, speed, fit)
