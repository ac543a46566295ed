"""Time graph-tool on one case. It is a system package, so this runs under the system's Python.

The case comes as JSON on standard input, and the time and the answers leave on standard output.
"""

import json
import sys
import time

import graph_tool
import numpy as np
from graph_tool import dynamics


def active_links(graph: graph_tool.Graph, edges: np.ndarray, case: dict) -> list[float]:
    """The share of links between different states at the end of each run."""
    size, shares = graph.num_vertices(), []
    for _ in range(case["runs"]):
        if case["model"] == "Voter":
            state = dynamics.VoterState(graph)
        else:
            state = dynamics.IsingGlauberState(graph, beta=1 / case["temperature"])
        state.iterate_async(niter=size * case["duration"])
        states = state.get_state().a
        shares.append(float(np.mean(states[edges[:, 0]] != states[edges[:, 1]])))
    return shares


def main() -> None:
    case = json.load(sys.stdin)
    edges = np.array(case["edges"])
    graph = graph_tool.Graph(directed=False)
    graph.add_edge_list(edges)
    graph_tool.openmp_set_num_threads(1)
    graph_tool.seed_rng(1)
    np.random.seed(1)
    times = []
    for _ in range(case["repeats"]):
        start = time.perf_counter()
        shares = active_links(graph, edges, case)
        times.append(time.perf_counter() - start)
    json.dump({"seconds": min(times), "active_links": shares}, sys.stdout)


if __name__ == "__main__":
    main()
