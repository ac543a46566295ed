"""The theory where several kinds of neighbour are shared, and where the states are many."""

import jax
import networkx as nx
import numpy as np
import pytest

import jaxbin as jb
from jaxbin.analysis.equations import matrix_of
from jaxbin.closures.posing import make_problem
from jaxbin.closures.seeding import Counted
from jaxbin.core.support import Call
from jaxbin.models._cells import list_cells
from tests.states.support import NET, TS, configurations
from tests.support import CUBIC, assert_matches, jit, quick_if

slow = pytest.mark.slow
PETERSEN = nx.petersen_graph()
START = {"A": 0.1, "B": 0.05, "R": 0.1}


class TwoCarriers(jb.MultiStateModel):
    """Its kinds are S with R, and A with B, whose numbers interleave."""

    states = ("S", "A", "R", "B")

    def rates(self, k, q):
        return self.moves(0.7 * (q["A"] + q["B"]))

    def moves(self, force):
        return {
            ("S", "A"): force + 0.1 * force**2,
            ("A", "B"): 0.8,
            ("A", "R"): 0.3,
            ("B", "R"): 1.0 + 0.2 * force,
            ("R", "S"): 0.5,
        }


class CountedApart(TwoCarriers):
    """The same rates, with a sum that cannot be seen through."""

    def rates(self, k, q):
        return self.moves(0.7 * (abs(q["A"]) + abs(q["B"])))


class WithZealots(TwoCarriers):
    states = ("S", "A", "R", "B", "Z")

    def rates(self, k, q):
        return self.moves(0.7 * (q["A"] + q["B"] + q["Z"]))


def chain(count):
    names = tuple(map(str, range(count)))

    class Chain(jb.MultiStateModel):
        states = names

        def rates(self, k, q):
            onward = dict.fromkeys(zip(names[1:], (*names[2:], "0"), strict=True), count / 2)
            return {("0", "1"): 2.0 * q[names[-1]], **onward}

    return Chain()


def test_the_models_have_the_kinds_that_these_tests_need():
    for model, kinds in ((TwoCarriers(), (0, 1, 0, 1)), (CountedApart(), (0, 1, 0, 2))):
        assert make_problem(Call.SOLVE, model, CUBIC, "ame").scheme.kinds == kinds


@pytest.mark.parametrize("closure", quick_if(["mf", "pa", "hmf"], lambda closure: closure == "mf"))
def test_smaller_closures_do_not_change_when_a_sum_is_counted_apart(closure):
    ours, theirs = (
        jb.fluctuations(model, NET, TS, initial=START, closure=closure)
        for model in (TwoCarriers(), CountedApart())
    )
    np.testing.assert_allclose(ours.shares["B"], theirs.shares["B"], atol=1e-7)
    assert_matches(ours, theirs.quantities(), 1e-6)


def test_independent_nodes_begin_to_change_as_under_the_full_closure():
    @jit
    def derivatives(system):
        def slope(function):
            return lambda x: jax.jvp(function, (x,), (system.drift(x),))[1]

        x = system.space.seeded(np.array([0.4, 0.3, 0.2, 0.1]))
        return slope(slope(system.shares))(x), slope(system.observe)(x)

    ours, theirs = (
        derivatives(make_problem(Call.SOLVE, TwoCarriers(), NET, c).system())
        for c in ("ame", "full")
    )
    np.testing.assert_allclose(np.hstack(ours), np.hstack(theirs), atol=1e-12)


@slow
@pytest.mark.parametrize(
    ("model", "start", "ts"),
    [(TwoCarriers(), START, TS), (TwoCarriers(), START, None), (WithZealots(), {"Z": 0.1}, None)],
    ids=["in time", "stationary", "zealots"],
)
def test_the_fluctuations_on_a_regular_graph_are_those_of_one_group(model, start, ts):
    one_group = jb.Groups(PETERSEN, by=dict.fromkeys(PETERSEN, "all"))
    ours, theirs = (jb.fluctuations(model, net, ts, initial=start) for net in (CUBIC, one_group))
    assert np.min(ours.susceptibility) > 0.05
    assert_matches(ours, {name: getattr(theirs, name) for name in ours.quantities()}, 2e-6)


@slow
def test_the_covariance_of_the_seeding_is_exact_without_short_loops():
    graph, shares = nx.cycle_graph(6), np.array([0.4, 0.1, 0.2, 0.3])
    problem = make_problem(Call.SOLVE, TwoCarriers(), jb.Degrees.regular(2), "ame")
    every, counts = configurations(4, graph)
    cells = [counts[1] + counts[3] == q for q in list_cells(np.array([2]), 2)[1][1]]
    columns = [*cells, *counts[[0, 2, 1, 3]]]
    x = np.array([((every == state) * v).mean(1) for state in range(4) for v in columns])
    exact = len(graph) * np.cov(x, aweights=shares[every].prod(1), ddof=0)
    found = jit(lambda s: matrix_of(s.seeding_noise(shares, Counted(False, None)).apply, s))(
        problem.system()
    )
    np.testing.assert_allclose(problem.matrix(found), exact, atol=1e-12)


def test_a_change_is_made_to_count_each_link_alike_from_both_ends():
    problem = make_problem(Call.SOLVE, TwoCarriers(), NET, "ame")

    @jit
    def links(space):
        x = space.seeded(np.array([0.6, 1e-9, 0.3, 0.1]))
        change = space.conserving(x, x * space.generic_vector())
        return change @ space.cells.link_ends.T, change @ space.cells.k

    by_pair, by_state = links(problem.system().space)
    assert np.abs(by_pair).max() > 1e-3
    np.testing.assert_allclose(by_pair, by_pair.T, rtol=1e-9)
    np.testing.assert_allclose(by_pair.sum(1), by_state, rtol=1e-9)


@pytest.mark.parametrize(
    ("network", "closure"),
    [
        *((CUBIC, closure) for closure in ("ame", "pa")),
        (jb.Groups(PETERSEN, by="degree"), "ame"),
        (jb.Links(PETERSEN), "pa"),
    ],
)
def test_the_program_of_the_drift_does_not_grow_with_the_states(network, closure):
    def length(count):
        system = make_problem(Call.SOLVE, chain(count), network, closure).system()
        return len(
            jax.jit(type(system).drift).lower(system, 1.0 * system.space.mask).as_text().split("\n")
        )

    assert length(60) <= 1.1 * length(30)
