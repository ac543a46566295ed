"""Every row of the table in docs/eon.md."""

import re
from pathlib import Path

import EoN
import networkx as nx
import numpy as np
import pytest

import jaxbin as jb

DOCS = Path(__file__).parents[2] / "docs"
GRAPH = nx.random_regular_graph(4, 30, seed=0)


def test_every_function_that_the_page_names_is_eons():
    text = (DOCS / "eon.md").read_text(encoding="utf-8")
    names = re.findall(r"`(\w+)`", " ".join(re.findall(r"^\| (`.*?) \|", text, re.M)))
    assert len(names) > 15
    assert [name for name in names if not hasattr(EoN, name)] == []


@pytest.mark.parametrize("model", ["SIS", pytest.param("SIR", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("method", "closure"),
    [
        ("effective_degree", "ame"),
        ("homogeneous_pairwise", "pa"),
        ("heterogeneous_meanfield", "hmf"),
        ("homogeneous_meanfield", "mf"),
    ],
)
def test_each_closure_is_the_one_of_eons_that_the_page_says(model, method, closure):
    graph = GRAPH if closure == "pa" else nx.barabasi_albert_graph(10, 2, seed=0)
    theirs = getattr(EoN, f"{model}_{method}_from_graph")
    # EoN's mean field of SIR fails on rho.
    start = {"initial_infecteds": [0]} if closure == "mf" else {"rho": 0.1}
    ts, _, infected, *_ = theirs(graph, 0.7, 1.0, **start, tmax=5, tcount=6)
    ours = jb.solve(getattr(jb.models, model)(0.7), graph, ts, initial=0.1, closure=closure)
    np.testing.assert_allclose(ours.density, infected / len(graph), atol=1e-6)
