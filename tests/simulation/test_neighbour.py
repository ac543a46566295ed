"""The law of `events.neighbour`, for the centre of a star, where it is the first to move."""

import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import jaxbin as jb
from jaxbin.models import SIS, ContactProcess, Game, Glauber, NoisyVoter, Potts, Rumour, Voter

RUNS = 4000
STAR = nx.star_graph(6)
LEAVES = "AABCCX"


def first_causes(model, network, states, end=1e3):
    """Who is named, with −1 for nobody, in the runs whose first move is that of node 0."""
    options = {"initial": dict(enumerate(states)), "runs": RUNS, "seed": 0, "events": True}
    events = jb.simulate(model, network, [end], **options).events
    return events.drop_duplicates("run").query("node == 0").fillna({"neighbour": -1})


def assert_in_proportion(causes, spontaneous, by_neighbour):
    chances = np.array([spontaneous, 0, *by_neighbour], float)
    chances /= chances.sum()
    found = np.bincount(causes.neighbour.to_numpy(int) + 1, minlength=len(chances))
    assert found.sum() > 100
    errors = np.sqrt(found.sum() * chances * (1 - chances))
    assert (abs(found - found.sum() * chances) <= 4 * errors).all(), found


def named(rate):
    class Named(jb.MultiStateModel):
        states = ("S", "X", "A", "B", "C", "moved")

        def rates(self, k, q):
            return {("S", "moved"): rate(k, q)}

    return Named()


@pytest.mark.parametrize(
    ("rate", "spontaneous", "a", "b", "c", "x"),
    [
        (lambda k, q: 0.7 + q["A"] + q["B"] / 2, 0.7, 1, 0.5, 0, 0),
        (lambda k, q: 1 + sum(n * q[s] for n, s in enumerate(q, 1)) / k, 6, 3, 4, 5, 2),
        (lambda k, q: 1 + k - q["A"] - q["B"] / 2, 1, 0, 0.5, 1, 1),
        (lambda k, q: q["B"] + 1 - q["A"] / k, 0, 0, 7, 1, 1),
        (lambda k, q: q["A"] / (1 + q["C"]), 0, 1, 0, 0, 0),
        (lambda k, q: (1 + q["A"]) / (1 + q["C"]), 1, 1, 0, 0, 0),
        (lambda k, q: q["A"] * (1 - q["C"] / k), 0, 1, 0, 0, 0),
        (lambda k, q: q["A"] / (q["A"] + q["B"] + 1e-9), 0, 1, 0, 0, 0),
        (lambda k, q: 1 / (1 + q["C"]), 1, 0, 0, 0, 0),
        (lambda k, q: k / 2, 1, 0, 0, 0, 0),
        (lambda k, q: (k > 3) * (1 + q["A"]) / (1 + q["C"]), 1, 1, 0, 0, 0),
        (lambda k, q: 1.0 * (q["A"] + q["B"] >= 2), 0, 1, 1, 0, 0),
        (lambda k, q: 1.0 * (q["A"] + q["B"] / 2 >= 2), 0, 1, 0, 0, 0),
        (lambda k, q: 1.0 * (q["A"] + q["C"] >= 1), 0, 1, 0, 1, 0),
        (lambda k, q: (q["A"] >= 1) + q["B"], 0, 0.5, 1, 0, 0),
        (lambda k, q: 1.0 * ((k - q["A"]) / k >= 0.6), 0, 0, 1, 1, 1),
        (lambda k, q: (q["A"] + q["B"]) ** 2, 0, 1, 1, 0, 0),
        (lambda k, q: q["A"] * q["B"], 0, 0.5, 1, 0, 0),
    ],
)
def test_named_states(rate, spontaneous, a, b, c, x):
    causes = first_causes(named(rate), STAR, "S" + LEAVES)
    assert_in_proportion(causes, spontaneous, [a, a, b, c, c, x])


class Written(jb.Model):
    form: int

    def rates(self, k, q):
        forms = [q + (k - q) / 2, (k - q) * (1 + q), 1.0 * (q >= 1), q**2, 1 / (1 + q)]
        return jnp.stack(forms)[jnp.asarray(self.form, int)], 0.0


def glauber(q):
    return 1 / (1 + np.exp(-2 * (2 * q - 6) / 8))


@pytest.mark.parametrize(
    ("model", "centre", "spontaneous", "zero", "one"),
    [
        (SIS(0.5, spontaneous=0.7), 0, 0.7, 0, 0.5),
        (SIS(0.1, 3.0), 1, 1, 0, 0),
        (Voter(), 0, 0, 0, 1),
        (Voter(), 1, 0, 1, 0),
        (NoisyVoter(0.2), 0, 0.2, 0, 1 / 6),
        (NoisyVoter(0.2), 1, 0.2, 1 / 6, 0),
        (Glauber(8.0), 0, glauber(0), 0, (glauber(2) - glauber(0)) / 2),
        (Glauber(8.0), 1, glauber(0), (glauber(4) - glauber(0)) / 4, 0),
        (Written(0), 0, 0, 0.5, 1),
        (Written(1), 0, 0, 0.5, 1),
        (Written(2), 0, 0, 0, 1),
        (Written(3), 0, 0, 0, 1),
        (Written(4), 0, 1, 0, 0),
    ],
    ids=repr,
)
def test_two_states(model, centre, spontaneous, zero, one):
    causes = first_causes(model, STAR, [centre, 1, 1, 0, 0, 0, 0], end=3)
    assert_in_proportion(causes, spontaneous, [one] * 2 + [zero] * 4)


def test_a_rumour_is_stifled_by_all_who_know_it():
    causes = first_causes(Rumour(0.0, 1.0), STAR, "SSRRIII")
    assert_in_proportion(causes, 0, [1, 1, 1, 0, 0, 0])


def test_a_colour_is_spontaneous_as_far_as_no_neighbour_has_it():
    causes = first_causes(Potts(3, 2.0), nx.star_graph(3), "0112", end=2).query("new == '1'")
    with_them, without = (x / (1 + x + np.exp(0.5)) for x in (np.e, 1))
    assert_in_proportion(causes, without, [(with_them - without) / 2] * 2 + [0])


def test_pair_rates_weigh_each_neighbour_by_its_own_degree_and_count():
    tree, states = nx.Graph([(0, 1), (0, 2), (0, 3), (2, 4), (2, 5)]), [0, 1, 1, 0, 1, 0]
    causes = first_causes(ContactProcess(1.0, 0.0, spontaneous=0.4), tree, states)
    assert_in_proportion(causes, 0.4, [1, 1 / 3, 0])
    game = Game([[1, 0], [0, 3]], 1.0)
    rates = game.pair_rates(3.0, 2.0, np.array([1.0, 3.0]), np.array([0.0, 1.0]))[0]
    assert_in_proportion(first_causes(game, tree, states), 0, [*rates, 0])


class Weighted(jb.MultiStateModel):
    states = ("S", "A", "B", "moved")
    weight: float

    def rates(self, k, q):
        return {("S", "moved"): q["A"] + self.weight * q["B"]}


def test_the_weights_are_those_of_the_nodes_own_group_and_of_the_period():
    network = jb.Groups(nx.star_graph(2), {0: "b", 1: "a", 2: "a"})
    weight = jb.Schedule([0.5], [jb.PerGroup({"a": 5, "b": 0}), jb.PerGroup({"a": 0, "b": 2})])
    causes = first_causes(Weighted(weight), network, "SAB")
    assert_in_proportion(causes.query("time < 0.5"), 0, [1, 0])
    assert_in_proportion(causes.query("time >= 0.5"), 0, [1, 2])


def test_a_model_need_not_know_degrees_that_the_network_lacks():
    model = jb.models.Threshold(count={1: 2, 6: 1}.__getitem__)
    assert_in_proportion(first_causes(model, STAR, [0, 1, 1, 0, 0, 0, 0]), 0, [1, 1, 0, 0, 0, 0])
