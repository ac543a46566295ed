"""Links in fits, sweeps and pictures."""

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pytest
from matplotlib.collections import LineCollection
from matplotlib.quiver import Quiver

import jaxbin as jb
from jaxbin.models import SIS
from tests.links.models import Flu, drawn_network, table_of, weighted
from tests.links.test_theory import GRAPH, TS, WEIGHTED
from tests.support import approx


def test_fit_recovers_a_rate():
    ts = np.arange(1.0, 6)
    data = jb.Observations(ts, jb.solve(SIS(0.7), WEIGHTED, ts, initial=0.2).density, error=0.01)
    found = jb.fit(SIS(1.5), WEIGHTED, data, free="infection", initial=0.2)
    assert found.values["infection"] == approx(0.7, rel=1e-5)


@pytest.mark.slow
def test_fit_finds_the_rate_of_each_layer_from_simulations():
    graph = nx.MultiGraph()
    for seed, (layer, degree) in enumerate({"home": 2, "school": 5}.items()):
        edges = weighted(nx.random_regular_graph(degree, 2000, seed=seed), seed).edges(data=True)
        graph.add_edges_from(edges, layer=layer)
    links, school = jb.Links(graph, layer="layer"), jb.Schedule([2], [0.3, 0.0])
    data = jb.simulate(Flu(1.0, school), links, np.arange(9), initial=0.05, runs=200, seed=0)
    guess = Flu(0.5, jb.Schedule([2], [0.6, 0.0]))
    found = jb.fit(guess, links, data, free=["home", "school.values[0]"], initial=0.05)
    values, errors = ([of["home"], of["school"].values[0]] for of in (found.values, found.errors))
    for value, error, truth in zip(values, errors, (1.0, 0.3), strict=True):
        assert abs(value - truth) < 4 * error < 0.4 * truth


def test_a_saved_sweep_knows_its_links_by_their_content(tmp_path):
    def sweep(links, model=Flu(1.0, 1.0)):  # noqa: B008
        options = {"ts": TS, "initial": 0.3, "seed": 0, "runs": 3, "path": tmp_path / "sweep.nc"}
        return jb.sweep(jb.simulate, model, links, over={"home": [0.5, 1.0]}, **options)

    plain = drawn_network(0, signed=False)._replace(groups=None)
    first = sweep(plain.network())
    assert sweep(plain._replace(table=plain.table[::-1]).network()).identical(first)
    for changed in (
        plain._replace(table=plain.table.assign(weight=plain.table.weight * (1 + 1e-12))),
        plain._replace(table=plain.table.assign(end=plain.table.end + 0.01)),
        plain._replace(table=plain.table.assign(layer=np.roll(plain.table.layer, 1))),
        plain._replace(directed=True),
        plain._replace(period=2),
    ):
        with pytest.raises(ValueError, match="network"):
            sweep(changed.network())


def test_a_sweep_of_the_theory_batches():
    found = jb.sweep(
        jb.solve, SIS(1.0), WEIGHTED, over={"infection": [0.4, 0.7]}, ts=TS, initial=0.2
    )
    expected = jb.solve(SIS(0.7), WEIGHTED, TS, initial=0.2).density
    np.testing.assert_allclose(found.density.sel(infection=0.7), expected, atol=1e-7)
    with pytest.raises(ValueError, match="not linear in q"):
        jb.sweep(
            jb.solve,
            jb.models.Glauber(1),
            WEIGHTED,
            over={"temperature": [1, 2]},
            ts=TS,
            initial=0.2,
        )


def test_the_picture_shows_weights_and_directions():
    runs = jb.simulate(SIS(0.7), jb.Groups(WEIGHTED, by="node"), [1], initial=0.3, seed=0, runs=9)
    positions = nx.circular_layout(GRAPH)
    lines, arrows, dots = jb.plot.network(runs, positions=positions).collections
    assert (type(lines), type(arrows), len(dots.get_offsets())) == (LineCollection, Quiver, 10)
    table = WEIGHTED.aggregated().table
    widths = np.maximum(3 * table.weight / table.weight.max(), 0.3)
    np.testing.assert_allclose(lines.get_linewidths(), widths)
    steps = np.array([positions[row.target] - positions[row.source] for row in table.itertuples()])
    np.testing.assert_allclose(arrows.U * np.hypot(*steps.T), steps[:, 0], atol=1e-6)

    rows = [("a", "b", -1, "$home"), ("a", "b", 2, "_work")]
    ax = jb.plot.network(jb.Links(table_of(rows, "i j weight layer"), layer="layer"))
    ax.figure.canvas.draw()
    assert len(ax.get_legend().get_texts()) == len(ax.collections) == 2
    assert [dashes is None for _, dashes in ax.collections[0].get_linestyles()] == [False, True]
    plt.close("all")
