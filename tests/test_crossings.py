"""Odd labels and names, where they meet fits and plots."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxbin as jb
from jaxbin.fitting.data import as_data
from jaxbin.fitting.tables import TableOptions
from jaxbin.fitting.unknowns import as_unknowns

SIS = jb.models.SIS(0.5)


class Cycle(jb.MultiStateModel):
    states = ("well", "ill", "ill/over")
    infection: float

    def rates(self, k, q):
        return {
            ("well", "ill"): 0.3 + self.infection * q["ill"],
            ("ill", "ill/over"): 1.0,
            ("ill/over", "well"): 0.2,
        }


class Reordered(Cycle):
    states = ("well", "ill/over", "ill")


def groups_with(*labels):
    return jb.Groups(nx.path_graph(len(labels)), dict(enumerate(labels)))


def read(data, model, groups=None):
    """The data as `fit` sees them."""
    return as_data(data, model, "density", None, groups, TableOptions(None, None, None, None))


def table_for(*labels):
    groups = pd.Series(labels, dtype=object)
    return pd.DataFrame({"ts": 1.0, "group": groups, "density": np.arange(len(labels)) / 10})


@pytest.mark.parametrize(
    "labels",
    [((0, 1), (0, 0)), (7, "seven", (7, 7), 7.5), ("1", 1), (2**60 + 1, 2**60), ("007", 7)],
    ids=str,
)
def test_a_table_names_groups_by_any_label(labels):
    groups = groups_with(*labels)
    found = read(table_for(*labels), SIS, groups)
    by_label = {groups.labels[g]: v for g, v in zip(found.picks[1], found.mean, strict=True)}
    assert by_label == {label: index / 10 for index, label in enumerate(labels)}


@pytest.mark.parametrize("written", [2**60 + 1, str(2**60 + 1), f"{2**60 + 1}.0"], ids=repr)
def test_a_long_label_is_not_rounded_to_another_group(written):
    groups = groups_with(2**60, 2**61)
    with pytest.raises(ValueError, match=f"No group has the label {2**60 + 1}"):
        read(table_for(written), SIS, groups)
    model = SIS.replace(infection=jb.PerGroup(dict.fromkeys(groups.labels, 0.5)))
    with pytest.raises(ValueError, match=f"No group has the label {2**60 + 1}"):
        as_unknowns(f"infection[{written}]", model, 0.1, groups)


def test_densities_by_group_are_matched_to_the_observed_state_by_name():
    groups, options = groups_with("a", "a", "b"), {"initial": {"ill": 0.5}, "runs": 5, "seed": 0}
    runs = jb.simulate(Cycle(0.5), groups, [1, 2], **options)
    same_place = read(runs, Reordered(0.5, observed="ill/over"), groups)
    np.testing.assert_allclose(same_place.mean, runs.shares["ill/over"].mean(0))
    same_name = read(runs, Reordered(0.5, observed="ill"), groups)
    np.testing.assert_allclose(same_name.mean, runs.by_group.T.ravel())


@pytest.mark.parametrize("grouped", [False, True])
def test_a_sweep_gives_the_observed_state_whatever_its_name(grouped):
    groups, options = groups_with("a", "a", "b"), {"seed": 0, "runs": 4, "effort": 0.01}
    over = {"infection": [0.5, 1.0]}
    swept = jb.sweep(jb.measure, Cycle(0.5), groups, over=over, **options)
    found = read(swept, Cycle(0.5, observed="ill/over"), groups if grouped else None)
    np.testing.assert_allclose(found.mean, 1 - swept.shares_well - swept.shares_ill)
    assert not np.allclose(found.error, swept.density_error)


def test_groups_with_long_labels_are_drawn_apart():
    groups = groups_with(2**60, 2**60 + 1, 2**60 + 2)
    runs = jb.simulate(SIS, groups, [1], initial=0.5, seed=0)
    ax = jb.plot.groups(runs, time=1, ax=Figure().add_subplot())
    assert len(set(ax.lines[0].get_xdata())) == 3
    assert [tick.get_text() for tick in ax.get_xticklabels()] == list(map(str, groups.labels))
