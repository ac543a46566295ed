"""The figures of docs/flows.md: `python -m benchmarks.flows`."""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np

import jaxbin as jb
from jaxbin.analysis.solve import Solution

_DAYS = np.arange(101.0)


def _shortest(*calls: Callable[[], object]) -> np.ndarray:
    """The least processor time of each call, over 20 turns."""

    def seconds(call: Callable[[], object]) -> float:
        start = time.process_time()
        jax.block_until_ready(call())
        return time.process_time() - start

    return np.min([[seconds(call) for call in calls] for _ in range(20)], 0)


def _seir(infection: float) -> jb.Model:
    return jb.models.SEIR(infection, onset=0.3, recovery=0.2)


def _milliseconds(network: jb.Degrees, closure: str) -> str:
    def solve(infection: float, flows: bool = False) -> Solution:
        model = _seir(infection)
        return jb.solve(model, network, _DAYS, initial=1e-4, closure=closure, flows=flows)

    def logarithms(infection: float) -> jax.Array:
        return jnp.log(solve(infection, True).flows.by_interval["E", "I"][1:]).sum()

    def jitted(function: Callable[[float], object]) -> Callable[[], object]:
        compiled = jax.jit(function)
        return lambda: compiled(0.3)

    plain, flows, *under_jit = _shortest(
        lambda: solve(0.3),
        lambda: solve(0.3, True),
        jitted(lambda infection: solve(infection).density),
        jitted(lambda infection: jax.jvp(logarithms, (infection,), (1.0,))),
        jitted(jax.value_and_grad(logarithms)),
    )
    return " | ".join(f"{1e3 * seconds:.1f}" for seconds in (plain, flows, *under_jit))


def theory() -> None:
    """A plain solve and one with flows; then under `jit`, a plain one and the two derivatives."""
    cases = {
        '`"mf"`, 4-regular': (jb.Degrees.regular(4), "mf"),
        '`"ame"`, 4-regular': (jb.Degrees.regular(4), "ame"),
        '`"ame"`, degrees 2 to 20': (jb.Degrees.power_law(2.5, 2, 20), "ame"),
    }
    for name, case in cases.items():
        print(f"| {name} | {_milliseconds(*case)} |", flush=True)


def simulation() -> None:
    """Runs with flows, over runs without."""
    graph = nx.to_scipy_sparse_array(nx.random_regular_graph(6, 10_000, seed=0))

    def run(flows: bool) -> Callable[[], object]:
        options = {"initial": 0.5, "runs": 4, "seed": 0, "threads": 1, "flows": flows}
        return lambda: jb.simulate(jb.models.SIS(0.3), graph, _DAYS, **options)

    plain, flows = _shortest(run(False), run(True))
    print(f"simulate: {flows / plain:.2f} times as long with flows")


if __name__ == "__main__":
    simulation()
    theory()
