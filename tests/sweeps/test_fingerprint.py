import functools
import threading

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import jaxbin as jb
from jaxbin.sweeps.fingerprint import Digester
from jaxbin.sweeps.user_code import code_digests

MODEL = """
import jaxbin as jb
POWER = 2
def shape(q):
    return q**POWER
class Complex(jb.Model):
    strength: float
    def rates(self, k, q):
        return self.strength * shape(q), 1.0
value = Complex(0.5)
"""


def fingerprint(value):
    return str(code_digests({"value": value}, []))


def defined(source):
    """`value` as a notebook's cell would define it."""
    namespace = {"__name__": "notebook"}
    exec(source, namespace)
    return namespace["value"]


@pytest.mark.parametrize(
    ("old", "new"),
    [("1.0", "2.0"), ("POWER = 2", "POWER = 3"), ("q**", "q*"), ("(0.5)", "(0.6)")],
)
def test_a_users_model_counts_by_its_rates_and_all_that_they_read(old, new):
    assert fingerprint(defined(MODEL)) != fingerprint(defined(MODEL.replace(old, new)))


def test_comments_docstrings_and_line_numbers_do_not_count():
    edited = "\n# A note.\n" + MODEL.replace("q):\n    return", 'q):\n    "Words."\n    return')
    assert fingerprint(defined(MODEL)) == fingerprint(defined(edited))


def test_a_long_chain_of_objects_does_not_overflow_the_stack():
    chain = functools.reduce(lambda inner, _: {"next": inner}, range(5000), {})
    assert fingerprint([chain, 1]) != fingerprint([chain, 2])


def scaled(factor):
    return lambda x: factor * x


def test_what_means_the_same_has_one_fingerprint():
    pairs = [
        (1, jnp.array(1.0)),
        ([[1, 2], [3, 4]], np.array([[1.0, 2], [3, 4]])),
        (0.3, 0.1 + 0.2),
        ({"a": 1, "b": "x"}, {"b": "x", "a": 1}),
        (nx.Graph([(0, 1), (1, 2)]), nx.Graph([(2, 1), (1, 0)])),
        (sparse.csr_array(np.eye(2)), sparse.coo_array(np.eye(2, dtype=int))),
        (scaled(2), scaled(2)),
        (scaled(threading.Lock()), scaled(threading.Lock())),
    ]
    for first, second in pairs:
        assert fingerprint(first) == fingerprint(second)


def test_what_differs_has_different_fingerprints():
    values = [
        *(None, "1", 1, [1], [1, None], [None, 1], [{"a": 1}], [{"b": 1}], 2**60, 2**60 + 1),
        *(nx.path_graph(3), nx.Graph([(0, 1), (0, 2)]), nx.path_graph(3, nx.DiGraph)),
        nx.Graph([(0, 1, {"weight": 2}), (1, 2)]),
        *(jb.Degrees([1, 2], [1, 1]), jb.Degrees([1, 2], [1, 2]), jb.Moments(2), jb.Moments(3)),
        *(scaled(2), scaled(3), jax.jit(scaled(2)), jax.jit(scaled(3)), scaled(np.sin)),
        *(scaled(np.cos), functools.partial(max, 1), functools.partial(max, 2)),
        *(jb.solve, jb.sir.solve, jax.random.key(1), jax.random.key(2)),
        *(pd.DataFrame({"a": [1.0]}), pd.DataFrame({"a": [2.0]}), np.eye(100), 2 * np.eye(100)),
    ]
    assert len({fingerprint(value) for value in values}) == len(values)


@given(st.lists(st.floats(1e-6, 1e6), min_size=1, max_size=50), st.data())
def test_a_change_to_any_entry_counts(values, data):
    changed = list(values)
    changed[data.draw(st.integers(0, len(values) - 1))] *= 1 + 1e-10
    assert fingerprint(values) != fingerprint(changed)


def test_states_and_results_keep_the_digests_that_saved_sweeps_hold():
    options = {"initial_nodes": [1], "seed": 0, "final_states": True}
    runs = jb.simulate(jb.models.SIS(1.0), nx.path_graph(3), [0], **options)
    state = jb.initial_state(jb.Degrees.regular(2), initial=0.5)
    assert list(map(Digester().digest, (state, runs.state, runs))) == [
        "04859b9889bc6c5c30a97b4ca37da800",
        "6bc54406a01833ebae701ac162835798",
        "ce7ab8d40c04bc7ca97b0423cfc08a25",
    ]
