"""Labels count with every digit and in any order, and any name can be saved."""

import json
import shutil
from fractions import Fraction
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxbin as jb
from jaxbin.sweeps.identity import Identity
from jaxbin.sweeps.job import Job, as_job
from jaxbin.sweeps.names import legal_names

HUB, LONER = 8613800138000, 8613800138001
GRAPH = nx.Graph([(HUB, HUB + 2), (HUB, HUB + 3)])
GRAPH.add_node(LONER)
NODES = jb.Groups(GRAPH, by="node")
TOWNS = jb.Groups(nx.cycle_graph(6), {node: "ab"[node % 2] for node in range(6)})
SI = jb.models.SI(1.0)
FORWARD, BACKWARD = jb.PerGroup({"a": 0.1, "b": 0.9}), jb.PerGroup({"b": 0.9, "a": 0.1})
SWAPPED = jb.PerGroup({"b": 0.1, "a": 0.9})

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:.*your own code", "ignore:Python iterable type"
)


def digests(analysis=jb.simulate, model=SI, network=GRAPH, over=None, **options):
    over = over or {"infection": [1]}
    options = {"ts": [1], "seed": 0} | options
    options = {name: value for name, value in options.items() if name not in over}
    return Identity(as_job(analysis, model, network, over, options)).exact


def own(model, network, **options):
    return 1


def stop_at_the_end(monkeypatch, call):
    """Leave the folder of a sweep with all its points."""

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("jaxbin.sweeps.store.Store.finish", interrupt)
        with pytest.raises(KeyboardInterrupt):
            call()


PLACES = [
    *(
        lambda n, kind=kind: {"initial_nodes": kind([n])}
        for kind in (list, tuple, set, np.array, pd.Series, pd.Index, iter)
    ),
    lambda n: {"initial_nodes": {"first": n}.values()},
    lambda n: {"initial_nodes": {"I": [n], "R": [3]}},
    lambda n: {"initial_nodes": [(n, 2)]},
    lambda n: {"initial_nodes": [n, "a", 0.5]},
    lambda n: {"initial": {n: 1, 5: 0}},
    lambda n: {"initial": jb.PerGroup({n: 0.5}, default=0)},
    lambda n: {"model": jb.models.SIS(1, jb.Schedule([1], [1, jb.PerGroup({(n, 1): 2}, 1)]))},
    lambda n: {"over": {"infection": {n: 1}}},
    lambda n: {"over": {"initial_nodes": {"first": [n]}}},
    lambda n: {"over": {"seed": [n]}},
]


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(
    "pair",
    [
        (HUB, LONER),
        (1.0 * HUB, 1.0 * LONER),
        (2**70, 2**70 + 1),
        (0.5, 0.5 + 1e-15),
        (1e20, 1e20 + 1e5),
    ],
)
def test_labels_count_with_every_digit(place, pair):
    first, again, second = (digests(**place(label)) for label in (pair[0], *pair))
    assert first == again != second


@pytest.mark.parametrize("kind", [int, float])
def test_whole_numbers_count_exactly_where_they_may_be_labels(kind):
    for place in (
        lambda n: {"analysis": own, "sources": [n]},
        lambda n: {"analysis": own, "over": {"source": [n]}},
        lambda n: {"network": pd.DataFrame({"from": [n], "to": [kind(1)]})},
    ):
        assert digests(**place(kind(HUB))) != digests(**place(kind(LONER)))


@pytest.mark.parametrize("value", [0.3, 1e15])
@pytest.mark.parametrize(
    "place",
    [
        lambda x: {"ts": [x]},
        lambda x: {"analysis": own, "over": {"infection": [x]}},
        lambda x: {"model": jb.models.SIS(1, jb.PerGroup({HUB: x}, default=x))},
    ],
)
def test_measured_numbers_count_to_twelve_digits(place, value):
    assert digests(**place(value)) == digests(**place(value * (1 + 2e-15)))
    assert digests(**place(value)) != digests(**place(value * (1 + 1e-10)))


def outbreak(path, node=HUB, model=SI):
    options = {"ts": [50], "initial_nodes": [node], "seed": 0, "path": path}
    return jb.sweep(jb.simulate, model, NODES, over={"infection": [1.0]}, **options)


def test_a_sweep_from_another_node_is_refused(tmp_path):
    assert outbreak(tmp_path / "a.nc").density == 0.75
    assert outbreak(tmp_path / "a.nc", 1.0 * HUB).density == 0.75
    with pytest.raises(ValueError, match="differs in options"):
        outbreak(tmp_path / "a.nc", LONER)


def test_a_long_label_in_an_outer_variable_counts(tmp_path):
    def run(nodes):
        return jb.sweep(lambda m, n: len(nodes), SI, None, over={"infection": [1]}, path=path)

    path = tmp_path / "a.nc"
    run([HUB])
    with pytest.raises(ValueError, match=r"differs in the variable nodes\."):
        run([LONER])


ROUNDED = Path(__file__).parent / "version-2-rounded.nc"
UNSORTED = jb.models.SIR(1.0, jb.PerGroup({HUB + 3: 1e-9, HUB: 0.0}, default=0.0))


def test_a_file_with_rounded_digests_is_checked_by_its_description(tmp_path):
    path = shutil.copy(ROUNDED, tmp_path)
    assert "exact_identity" not in outbreak(path, model=UNSORTED).attrs
    with pytest.raises(ValueError, match="differs in options"):
        outbreak(path, LONER, UNSORTED)


def test_a_folder_with_rounded_digests_resumes_with_a_warning(tmp_path, monkeypatch):
    shutil.copytree(f"{ROUNDED}.parts", tmp_path / "a.nc.parts")
    monkeypatch.delattr(Job, "call")
    with pytest.warns(UserWarning, match="labels in its options to only 12 digits"):
        assert outbreak(tmp_path / "a.nc", model=UNSORTED).density == 0.75
    assert outbreak(tmp_path / "a.nc", model=UNSORTED).density == 0.75


@pytest.mark.parametrize("finished", [True, False])
@pytest.mark.parametrize(
    "place",
    [
        lambda x: {"model": jb.models.SIS(1, x)},
        lambda x: {"model": jb.models.SIS(1, jb.Schedule([0.5], [1, x]))},
        lambda x: {"initial": x},
        lambda x: {"over": {"infection": [x, 1]}},
    ],
)
def test_the_order_of_a_per_group_does_not_count(tmp_path, monkeypatch, place, finished):
    def run(values, path=tmp_path / "a.nc"):
        call = {"model": SI, "over": {"infection": [1]}, "initial": 0.5} | place(values)
        return jb.sweep(jb.simulate, network=TOWNS, ts=[0, 1], runs=2, seed=0, path=path, **call)

    expected = run(BACKWARD, None)
    run(FORWARD) if finished else stop_at_the_end(monkeypatch, lambda: run(FORWARD))
    monkeypatch.delattr(Job, "call")
    with pytest.raises(ValueError, match="different sweep"):
        run(SWAPPED)
    np.testing.assert_array_equal(run(BACKWARD).by_group, expected.by_group)


@pytest.mark.parametrize("finished", [True, False])
def test_results_that_may_follow_the_order_are_not_reused(tmp_path, monkeypatch, finished):
    def run(analysis, values, name):
        model = jb.models.SIS(1, values)
        return jb.sweep(analysis, model, TOWNS, over={"infection": [1]}, path=tmp_path / name)

    def rates(model, network):
        return {"rates": model.recovery}

    def first():
        return run(rates, FORWARD, "a.nc")

    first() if finished else stop_at_the_end(monkeypatch, first)
    with pytest.raises(ValueError, match=r"order of a PerGroup.*'rates' may follow"):
        run(rates, BACKWARD, "a.nc")
    assert first().rates.values.tolist() == [[0.1, 0.9]]
    for values in (FORWARD, BACKWARD):
        assert run(lambda model, network: model.recovery["b"], values, "b.nc").value == 0.9


@pytest.mark.parametrize(
    ("labels", "stored"),
    [
        ([0, 2**70 + 1], ["0", str(2**70 + 1)]),
        ([1, 2**64 - 1], None),
        ([-1, 2**63 + 1], ["-1", str(2**63 + 1)]),
        ([0.5, 2**60 + 1], ["0.5", str(2**60 + 1)]),
        ([0.5, 1.0 * LONER], None),
        ([Fraction(1, 3), 1], ["1/3", "1"]),
        (["", " a/b "], None),
        (["e\u0301", "\u00e9"], None),
        (["\n", "x" * 1000], None),
        (["a\0", r"a\x00"], [r"'a\x00'", r"'a\\x00'"]),
        ([(0, HUB), (0, LONER)], [f"(0, {HUB})", f"(0, {LONER})"]),
        ([1, "1"], ["1", "'1'"]),
    ],
)
def test_any_label_of_a_group_is_saved_exactly(tmp_path, labels, stored):
    groups = jb.Groups(nx.path_graph(2), dict(enumerate(labels)))
    options = {"ts": [0], "initial_nodes": [1], "seed": 0, "path": tmp_path / "a.nc"}
    data = jb.sweep(jb.simulate, SI, groups, over={"infection": [1]}, **options)
    assert xr.load_dataset(tmp_path / "a.nc").identical(data)
    found = dict(zip(data.group.values.tolist(), data.by_group.values.ravel(), strict=True))
    assert found == dict(zip(stored or labels, [0, 1], strict=True))


def test_the_labels_of_an_axis_are_not_rounded(tmp_path):
    over = {"seed": [1, 2**64 - 1], "initial_nodes": [np.array([1.0 * LONER])], "x": [2**70 + 1]}
    data = jb.sweep(own, SI, None, over=over, path=tmp_path / "a.nc")
    assert xr.load_dataset(tmp_path / "a.nc").identical(data)
    stored = [data[name].values.tolist() for name in over]
    assert stored == [[1, 2**64 - 1], [f"[{LONER}.0]"], [str(2**70 + 1)]]


NAMES = ("S", "I", "R/D", "R%2FD", "\u00e9", "e\u0301", "", " a ", "a", "a\0", "\ud800", "error_I")
NAMES += ("x" * 300, "x" * 301, "I_by_group", "status", "jaxbin_evidence")


class Many(jb.MultiStateModel):
    states = NAMES
    infection: float

    def rates(self, k, q):
        return {("S", "I"): self.infection * q["I"]}


def test_any_name_of_a_state_is_saved(tmp_path, monkeypatch):
    def run():
        return jb.sweep(jb.simulate, Many(1), groups, over={"infection": [1]}, **options)

    by_node = [name for count, name in enumerate(NAMES) for _ in range(count + 1)]
    groups = jb.Groups(nx.cycle_graph(len(by_node)), "degree")
    options = {"ts": [0], "initial": dict(enumerate(by_node)), "seed": 0, "path": tmp_path / "a.nc"}
    stop_at_the_end(monkeypatch, run)
    data = run()
    assert xr.load_dataset(tmp_path / "a.nc").identical(data)
    results = {
        json.loads(array.attrs.get("original_name", json.dumps(name))): array
        for name, array in data.items()
    }
    for name in NAMES:
        assert results[f"shares_{name}"].dims == data.density.dims
        assert results[f"shares_{name}"].item() == pytest.approx(by_node.count(name) / len(by_node))


def test_results_named_by_state_or_alike_are_all_kept(tmp_path):
    def analysis(model, network):
        alike = {"shares": {"error_I": -1}, "shares_error": {"I": -2}}
        return {name: 1.0 * place for place, name in enumerate(NAMES)} | alike

    data = jb.sweep(analysis, Many(1), None, over={"infection": [1]}, path=tmp_path / "a.nc")
    assert xr.load_dataset(tmp_path / "a.nc").identical(data)
    results = data.drop_vars(["status", "message"])
    assert [array.item() for array in results.values()] == [*range(len(NAMES)), -2, -1]
    assert data.shares_error_I == -2


def test_names_are_escaped_only_where_they_must_be():
    expected = {"São 5%": "São 5%", "R/D": "R%2FD", "e\u0301": "e%CC%81", "a ": "a%20", "": "_"}
    assert legal_names(expected) == expected


def test_an_entry_of_any_group_can_be_an_axis(tmp_path):
    model = jb.models.SIS(jb.Schedule([1], [1, jb.PerGroup({"a/b": 1})]))
    over = {"infection.values[1][a/b]": [2, 3]}
    data = jb.sweep(
        lambda m, n: m.infection.at(1)["a/b"], model, None, over=over, path=tmp_path / "a"
    )
    assert data.value.sel({"infection.values[1][a%2Fb]": 3}) == 3
