"""Models as a user would write them, and seeded random ones on tiny networks."""

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxbin as jb
from tests.links.plain import Plain


class Flu(jb.MultiStateModel):
    states = ("S", "I", "R")
    home: float
    school: float
    waning: float = 0.0

    def rates(self, k, q):
        infection = self.home * q["I", "home"] + self.school * q["I", "school"]
        return {("S", "I"): infection, ("I", "R"): 0.5, ("R", "S"): self.waning}


class Aware(jb.MultiStateModel):
    """Awareness spreads on one layer, and slows a disease that spreads on another."""

    states = ("U", "A", "I")
    infection: float

    def rates(self, k, q):
        exposure = self.infection * q["I", "home"]
        news = 0.8 * (q["A", "school"] + q["I", "school"])
        return {("U", "A"): news, ("U", "I"): exposure, ("A", "I"): exposure / 4, ("I", "U"): 1.0}


# Each is a rate for any real k and q.
SHAPES = (
    lambda k, q: 0.4 + 0 * k,
    lambda k, q: jnp.abs(q),
    lambda k, q: q**2 / (1 + k**2),
    lambda k, q: jnp.where(q > 0.45 * k + 0.01, 1.5, 0.1),
    lambda k, q: 2 / (1 + jnp.exp(k - 2 * q)),
    lambda k, q: -jnp.expm1(-jnp.maximum(q, 0)),
)


class Drawn(jb.MultiStateModel):
    states = ("a", "b", "c")
    speed: float
    seed: int

    def rates(self, k, q):
        rng, rates = np.random.default_rng(self.seed), {}
        for move in [("a", "b"), ("b", "c"), ("c", "a"), ("b", "a")][: rng.integers(2, 5)]:
            state, layer = rng.choice(["a", "b", "b", "c"]), rng.choice(["", "home", "school"])
            read = q[str(state), str(layer)] if layer else q[str(state)]
            rates[move] = SHAPES[rng.integers(len(SHAPES))](k, read)
        return rates | {("a", "b"): self.speed * rates["a", "b"]}


def drawn_network(seed, size=4, rows=9, timed=True, signed=True):
    """It has weights, layers and groups; and by the seed, directions and a period."""
    rng = np.random.default_rng(seed)
    sources = rng.integers(size, size=rows)
    table = pd.DataFrame(
        {"source": sources, "target": (sources + rng.integers(1, size, rows)) % size}
    )
    table["weight"] = rng.lognormal(0, 0.7, rows) * np.where(
        signed & (rng.random(rows) < 0.2), -1, 1
    )
    table["layer"] = np.resize(["home", "school"], rows)
    if timed:
        table["start"] = rng.integers(-1, 6, rows) / 4
        table["end"] = table["start"] + rng.integers(1, 6, rows) / 4
        table.loc[0, ["start", "end"]] = -np.inf, np.inf
    period = 1.5 if timed and seed % 4 < 2 else None
    return Plain(table, size, bool(seed % 2), period, tuple("xy"[node % 2] for node in range(size)))


def drawn_model(seed):
    speed = jb.Schedule([0.6, 1.5], [1.0, jb.PerGroup({"x": 0.0, "y": 2.0}), 0.7])
    return Drawn(speed if seed % 3 else 1.3, seed)


def table_of(rows, columns="source target weight start end"):
    return pd.DataFrame(rows, columns=columns.split()[: len(rows[0])])


def links_of(case):
    """Those of a reference case."""
    given = case["links"]
    times = {"start": "start", "end": "end"} if len(given["rows"][0]) > 3 else {}
    options = {"directed": given["directed"], "period": given.get("period"), **times}
    return jb.Links(table_of(given["rows"]), nodes=range(given["nodes"]), **options)


def weighted(graph, seed=0):
    rng = np.random.default_rng(seed)
    for *_, data in graph.edges(data=True):
        data["weight"] = rng.lognormal(-0.5, 1)
    return graph
