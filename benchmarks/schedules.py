"""The figures of docs/time.md: `python -m benchmarks.schedules [COMMIT]`.

The simulator is compared with that of COMMIT, by default the first release.
"""

import argparse
import statistics

from benchmarks.process import python_process
from benchmarks.release import RELEASE, source_at

_SEASONS = """
import jax, numpy as np, jaxbin as jb
net, ts = jb.Degrees.power_law(2.5, 2, 10), np.linspace(0, 20, 21)
def model(steps, level=0.7):
    times = np.linspace(0, 20, steps + 1)[1:-1]
    return jb.models.SIS(jb.Schedule(times, level + 0.3 * np.sin(np.arange(steps))))
def last(level, steps):
    return jb.solve(model(steps, level), net, ts, initial=0.05).density[-1]
gradient = jax.jit(jax.grad(last), static_argnums=1)
"""
_CALLS = {
    "solve": "last(0.7, {})",
    "its gradient, under jit": "gradient(0.7, {})",
    "fluctuations": "jb.fluctuations(model({}), net, ts, initial=0.05, corrections=False).density",
    "langevin": "jb.langevin(model({}), net, ts, initial=0.05, size=1e4, seed=0).density",
}
_GRAPH = """
import networkx as nx, numpy as np, jaxbin as jb
graph = nx.to_scipy_sparse_array(nx.random_regular_graph(6, 10_000, seed=0))
def run(model, **options):
    common = {"initial": 0.5, "runs": 20, "seed": 0, "threads": 1}
    return jb.simulate(model, graph, np.arange(101.0), **common, **options).density[:, -1]
"""
_MODELS = ("SIS(0.3)", "SIS(0.21, spontaneous=1e-4)", "Voter()", "ContactProcess(1.5)")


def compilation() -> None:
    """The first call less the second, each the median over three new processes."""
    for name, call in _CALLS.items():
        seconds: dict[int, list[tuple[float, float]]] = {3: [], 365: []}
        for steps in [3, 365] * 3:
            with python_process(_SEASONS) as run:
                first, warm = (run(call.format(steps)).seconds for _ in range(2))
            seconds[steps].append((first - warm, warm))
        few, many = ([*map(statistics.median, zip(*s, strict=True))] for s in seconds.values())
        print(
            f"{name}: compiles in {few[0]:.1f} s and {many[0]:.1f} s, "
            f"ratio {many[0] / few[0]:.2f}; then runs in {few[1]:.3f} s and {many[1]:.3f} s",
            flush=True,
        )


def simulation(commit: str) -> None:
    """The shortest of seven turns each."""
    with (
        source_at(commit) as source,
        python_process(_GRAPH) as ours,
        python_process(_GRAPH, source) as theirs,
    ):
        for model in _MODELS:
            plain, logged = (f"run(jb.models.{model}{more})" for more in ("", ", events=True"))
            turns = [(ours(plain), theirs(plain), ours(logged)) for _ in range(7)]
            now, before, events = (
                min(c.seconds for c in calls) for calls in zip(*turns, strict=True)
            )
            print(
                f"{model}: {now / before:.2f} of the time at {commit}; with events "
                f"{events / now:.1f} times as long",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default=RELEASE)
    simulation(parser.parse_args().commit)
    compilation()
