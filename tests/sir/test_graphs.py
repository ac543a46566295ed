import networkx as nx
import numpy as np
import pytest

import jaxbin as jb
from jaxbin import sir

RING, MODEL, TS = nx.cycle_graph(50), sir.SIR(0.5), np.linspace(0, 5, 6)
CALLS = {
    "r0": lambda net, **_: sir.r0(MODEL, net),
    "final_size": lambda net, **_: sir.final_size(MODEL, net),
    "final_theta": lambda net, **_: sir.final_theta(MODEL, net),
    "time_scale_ratio": lambda net, **_: sir.time_scale_ratio(MODEL, net),
    "extinction_probability": lambda net, **_: sir.extinction_probability(MODEL, net),
    "beta_for": lambda net, **_: sir.beta_for(0.5, net),
    "noise_terms": lambda net, **_: sir.noise_terms(MODEL, net, 0.5),
    "slow_surface": lambda net, **_: sir.slow_surface(MODEL, net, 0.5, 0.1),
    "State": lambda net, **_: sir.State.from_cases(net, {2: 0.1}).susceptible,
    "solve": lambda net, **_: sir.solve(MODEL, net, TS, initial=0.1).infected,
    "simulate": lambda net, **people: sir.simulate(MODEL, net, TS, runs=5, **people).infected,
    "final_sizes": lambda net, **people: sir.final_sizes(MODEL, net, runs=5, **people),
    "final_size_distribution": lambda net, **people: (
        sir.final_size_distribution(MODEL, net, **people).major_sd
    ),
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", sorted({*sir.__all__} - {"SIR"}))
def test_a_graph_warns_once_and_its_degrees_give_the_same_in_silence(name):
    with pytest.warns(UserWarning, match=r"ignores the links.*Degrees.from_graph") as caught:
        on_graph = CALLS[name](RING)
    assert [warning.filename for warning in caught] == [__file__]
    on_degrees = CALLS[name](jb.Degrees.from_graph(RING), size=50, fixed=True)
    np.testing.assert_array_equal(on_graph, on_degrees)
