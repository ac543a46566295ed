"""States are one kind of neighbour only if no parameter could make a rate tell them apart."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxbin as jb
from jaxbin.models._kinds import with_summed_kinds
from jaxbin.models._multistate import rates_at, rates_of_moves, scheme_of
from jaxbin.models._rates import as_model

APART, TOGETHER = (0, 1, 2, 0), (0, 1, 1, 0)
RATES = {
    "a sum": (lambda m, k, q: m.a * (q["A"] + q["B"]), TOGETHER),
    "term by term": (lambda m, k, q: m.a * q["A"] + 1 + q["B"] * m.a, TOGETHER),
    "shares": (lambda m, k, q: sum(jb.models.share(q[s], k) for s in "AB") ** 2, TOGETHER),
    "a threshold": (lambda m, k, q: jnp.where(q["A"] + q["B"] > 1, m.a, m.b), TOGETHER),
    "the rest": (lambda m, k, q: k - q["A"] - q["B"], TOGETHER),
    "times a count": (lambda m, k, q: (q["A"] + q["B"]) * q["R"], (0, 1, 1, 2)),
    "equal parameters": (lambda m, k, q: m.a * q["A"] + m.b * q["B"], APART),
    "a factor of 0": (lambda m, k, q: q["A"] + q["B"] + (m.a - m.b) * q["B"], APART),
    "a product": (lambda m, k, q: q["A"] * q["B"], APART),
    "a difference": (lambda m, k, q: jnp.abs(q["A"] - q["B"]), APART),
    "only far out": (lambda m, k, q: q["A"] + q["B"] + (q["B"] > 1000), APART),
    "two powers": (lambda m, k, q: m.a**2 * q["A"] + m.a**3 * q["B"], APART),
    "two lookups": (lambda m, k, q: m.table[0] * q["A"] + m.table[1] * q["B"], APART),
    "in NumPy": (lambda m, k, q: np.sqrt(q["A"] + q["B"]), APART),
}


@pytest.mark.parametrize(("rate", "kinds"), RATES.values(), ids=RATES)
def test_kinds(rate, kinds):
    class Mine(jb.MultiStateModel):
        states = ("S", "A", "B", "R")
        a: float
        b: float
        table: np.ndarray

        def rates(self, k, q):
            return {("S", "A"): rate(self, k, q), ("A", "B"): 1.0, ("B", "R"): 1.0}

    model = as_model(Mine(1.0, 1.0, np.ones(2)))
    scheme = with_summed_kinds(scheme_of(model), model)
    assert scheme.kinds == kinds

    counts = np.random.default_rng(0).integers(0, 4, (4, 50)).astype(float)
    k, by_kind = counts.sum(0), np.eye(scheme.kind_count)[list(kinds)].T @ counts
    expected = rates_at(model, k, counts.__getitem__)[0, 1]
    np.testing.assert_allclose(rates_of_moves(model, scheme, k, by_kind[1:])[0], expected)
