"""The figures of docs/links.md: `python -m benchmarks.contacts FOLDER [PART ...]`.

FOLDER holds the real networks that the page names.
"""

import re
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd

import jaxbin as jb
from benchmarks.case import best_times, run_parts
from benchmarks.links import ON_ONE_THREAD, with_weights
from benchmarks.process import python_process

TS = np.linspace(0, 10, 41)


def networks(folder: Path) -> dict[str, jb.Links]:
    """Those of the table."""
    text = (folder / "polblogs.gml").read_text(encoding="latin-1")
    arcs = np.array(re.findall(r"edge \[\s*source (\d+)\s*target (\d+)", text), int)
    blogs = map(int, re.findall(r"node \[\s*id (\d+)", text))
    haslemere = pd.read_csv(folder / "Kissler_DataS1.csv", header=None)
    return {
        "polblogs, directed": jb.Links(pd.DataFrame(arcs), directed=True, nodes=blogs),
        "USAir97": jb.Links(nx.MultiGraph(nx.read_pajek(folder / "USAir97.net"))),
        "Haslemere, weighted by its rows": jb.Links(haslemere, columns=(1, 2)),
        "Game of Thrones": jb.Links(pd.read_csv(folder / "got-edges.csv")),
        "6-regular, 2,000 nodes, lognormal weights": jb.Links(
            with_weights(nx.random_regular_graph(6, 2000, seed=0))
        ),
    }


def misses(kind: type, links: jb.Links, runs: int) -> list[float]:
    """The worst miss in time of the first state's share: when flattened, by "mf" and by "pa"."""
    table, size = links.table, len(links.nodes)
    total = table.weight.sum() * (1 if links.directed else 2)
    simple = nx.from_pandas_edgelist(table)
    simple.add_nodes_from(links.nodes)
    model, flat = kind(2 * size / total), kind(size / simple.size())
    options = {"initial": 0.05, "runs": runs, "seed": 0, "progress": False}
    first, exact = next(iter(jb.simulate(model, links, TS, **options).shares.items()))
    found = [jb.simulate(flat, simple, TS, **options).shares[first].mean(0)]
    for closure in ("mf", "pa"):
        theory = jb.solve(model, links, TS, initial=0.05, closure=closure, tolerance=1e-6)
        found.append(theory.shares[first])
    return [float(abs(shares - exact.mean(0)).max()) for shares in found]


def accuracy(folder: Path) -> None:
    for name, links in networks(folder).items():
        runs = 4 * 10**6 // len(links.nodes)
        row = [x for kind in (jb.models.SIS, jb.models.SIR) for x in misses(kind, links, runs)]
        print(f"| {name} | {' | '.join(f'{miss:.3f}' for miss in row)} |", flush=True)


_GROWTH = """
import numpy as np, pandas as pd, jaxbin as jb
def table(rows, nodes):
    rng = np.random.default_rng(0)
    ends, times = rng.integers(nodes, size=(2, rows)), np.sort(rng.uniform(0, 10, rows))
    return pd.DataFrame(dict(i=ends[0], j=ends[1], weight=rng.lognormal(-0.5, 1, rows), t=times))
def run(links, infection):
    sir, options = jb.models.SIR(infection), dict(initial=0.01, seed=0, progress=False)
    return jb.simulate(sir, links, range(11), **options).shares["R"][0, -1]
for times in ({{}}, dict(start="t", duration=0.1)):
    run(jb.Links(table(100, 10), **times), 1.0)
data = table({rows}, {rows} // {rows_per_node})
"""


def growth(folder: Path) -> None:
    """SIR with 6 links for each node; or with 200 contacts, of which 2 are present at a time."""
    for kind, rows_per_node, times, infection in (
        ("links", 3, "", 0.6),
        ("contacts", 100, "start='t', duration=0.1", 1.5),
    ):
        for rows in (10**6, 10**7):
            with python_process(_GROWTH.format(rows=rows, rows_per_node=rows_per_node)) as call:
                before = call("0").gigabytes
                made = call(f"(links := jb.Links(data, {times})).directed")
                first, warm, over = (call(f"run(links, {x})") for x in (infection, infection, 0))
            seconds = (made.seconds, first.seconds, warm.seconds)
            print(
                f"| {rows:,} {kind} | {' | '.join(f'{s:.2f} s' for s in seconds)} | "
                f"{over.gigabytes - before:.2f} GB |  final size {warm.value:.2f}; with no "
                f"infection {over.seconds:.3f} s",
                flush=True,
            )


def outbreaks(folder: Path) -> None:
    """One random first case at a conference: 0.1 for each contact, ill for half of the data."""
    table = pd.read_csv(folder / "sociopatterns_hypertext.dat", sep=r"\s+", header=None)
    links = jb.Links(table, columns=(0, 1), start=2, duration=1)
    end, runs = table[2].max() + 1, 20_000
    model = jb.models.SIR(-np.log(0.9), 2 / end)
    options = {"initial": 1 / len(links.nodes), "exact_count": True, "runs": runs}
    ((seconds, found),) = best_times(
        lambda: jb.simulate(model, links, [end], **options, **ON_ONE_THREAD), repeats=1
    )
    print(f"{seconds / runs * 1e6:.0f} µs an outbreak, of size {1 - found.shares['S'].mean():.3f}")


if __name__ == "__main__":
    run_parts(__doc__, accuracy, growth, outbreaks)
