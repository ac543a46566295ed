"""Growth rates and reproduction numbers, against closed forms and the solution in time."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import jaxbin as jb
from jaxbin.models import SEIR, SI, SIR, SIS, ContactProcess, Potts, Rumour
from tests.support import QUARTIC, approx, finite_difference, jit
from tests.transitions.models import Competing, Vaccinated, epidemic_growth, excess_degree

NET = jb.Degrees([0, 2, 3, 6], [0.1, 0.3, 0.3, 0.3])
GRAPH = nx.random_regular_graph(4, 30, seed=0)
HALVES = jb.Groups(GRAPH, by={node: node % 2 for node in GRAPH})
slow = pytest.mark.slow


@pytest.mark.parametrize("immune", [0.0, 0.2, 0.9])
@pytest.mark.parametrize("infection", [1e-3, 0.3, 10.0])
@pytest.mark.parametrize(
    ("rule", "network", "closure"),
    [
        (lambda b: SEIR(b, 0.5, 1 / 3), NET, "ame"),
        pytest.param(SIR, NET, "ame", marks=slow),
        pytest.param(SIR, NET, "pa", marks=slow),
        pytest.param(SIR, QUARTIC, "full", marks=slow),
        pytest.param(lambda b: SEIR(b, 2.0), HALVES, "ame", marks=slow),
    ],
    ids=["SEIR", "SIR", "pairs", "full", "groups"],
)
def test_epidemics_match_their_closed_forms(rule, network, closure, infection, immune):
    found = jb.invasion(rule(infection), network, initial={"R": immune}, closure=closure)
    expected = epidemic_growth(rule(infection), QUARTIC if network is HALVES else network, immune)
    np.testing.assert_allclose([found.growth_rate, found.reproduction_number], expected, atol=1e-6)
    assert found.state.shares["R"] == approx(immune)


@slow
@pytest.mark.parametrize("immune", [0.0, 0.2, 0.9])
def test_gradients_in_everything_match_the_closed_form(immune):
    def numbers(x):
        network = jb.Degrees([2, 3, 6], jnp.array([0.7 - x[3], 0.3, x[3]]))
        found = jb.invasion(SEIR(x[0], 2.0, x[1]), network, initial={"R": x[2]})
        return jnp.stack([found.growth_rate, found.reproduction_number])

    def exact(x):
        network = jb.Degrees([2, 3, 6], [0.7 - x[3], 0.3, x[3]])
        return np.array(epidemic_growth(SEIR(x[0], 2.0, x[1]), network, x[2]))

    x = np.array([0.4, 0.7, immune, 0.25])
    differences = np.stack([(exact(x + h) - exact(x - h)) / 2e-6 for h in 1e-6 * np.eye(4)], 1)
    np.testing.assert_allclose(jax.jacrev(numbers)(x), differences, atol=1e-5)


@slow
def test_where_the_last_cases_simply_recover_the_gradient_says_so():
    def growth(model):
        return jb.invasion(model, NET, initial={"R": 0.9}).growth_rate

    slopes = jax.grad(growth)(SIR(0.3))
    np.testing.assert_allclose([slopes.infection, slopes.recovery], [0, -1], atol=1e-6)


class Saturating(jb.Model):
    infection: float

    def rates(self, k, q):
        return 1 - jnp.exp(-self.infection * q), 1.0


def test_a_rate_that_loses_its_digits_at_a_tiny_count_still_has_a_growth_rate():
    found = jb.invasion(Saturating(0.4), QUARTIC, closure="mf")
    assert found.growth_rate == approx(4 * 0.4 - 1, abs=1e-9)
    assert found.reproduction_number is None


@slow
@pytest.mark.parametrize(
    ("model", "closure", "growth", "number"),
    [
        (SIR(0.3), "mf", 0.3 * 3.3 - 1, 0.3 * 3.3),
        (SIR(0.3), "hmf", 0.3 * 14.7 / 3.3 - 1, 0.3 * 14.7 / 3.3),
        (SI(0.3), "ame", 0.3 * (excess_degree(NET) - 1), excess_degree(NET)),
        (SI(0.3), "mf", 0.3 * 3.3, np.inf),
        (SIS(0.3), "hmf", 0.3 * 14.7 / 3.3 - 1, None),
    ],
)
def test_each_closure_has_its_own_numbers(model, closure, growth, number):
    found = jb.invasion(model, NET, closure=closure)
    assert found.growth_rate == approx(growth, abs=1e-7)
    assert found.reproduction_number == (number and approx(number, abs=1e-6))


@slow
@pytest.mark.parametrize(
    ("model", "network", "closure", "residents", "invading"),
    [
        (SIS(0.2), NET, "ame", None, 1),
        (SIS(0.5), QUARTIC, jb.Moments(2), None, 1),
        (ContactProcess(2.0), NET, "ame", None, 1),
        (SIR(0.6, waning=0.05), QUARTIC, "full", {}, "I"),
        (Rumour(1.0, 2.0), QUARTIC, "ame", {}, "S"),
        (Vaccinated(0.7), QUARTIC, "ame", {"V": 0.9}, "I"),
        (Competing(0.6, 0.9, 1.3), QUARTIC, "ame", {"A": 0.3}, "B"),
        (Vaccinated(jb.PerGroup([0.2, 1.2])), HALVES, "ame", {"V": 0.1}, "I"),
    ],
    ids=lambda value: type(value).__name__ if isinstance(value, jb.Model) else "",
)
def test_a_tiny_seed_grows_at_that_rate(model, network, closure, residents, invading):
    found = jb.invasion(model, network, initial=residents, invading=invading, closure=closure)
    initial = 1e-40 if residents is None else residents | {invading: 1e-40}
    path = jb.solve(model, network, [50, 51], initial=initial, closure=closure, tolerance=1e-10)
    before, after = path.shares[invading]
    assert after < 1e-8
    assert found.growth_rate == approx(np.log(after / before), abs=1e-5)


@slow
def test_the_reproduction_number_is_one_where_a_rumour_stops_growing():
    def found(stifling):
        return jb.invasion(Rumour(1.0, stifling), QUARTIC)

    at = jb.critical_point(Rumour(1.0, 1.0), QUARTIC, "stifling", bracket=(0.1, 50)).value
    assert found(at).reproduction_number == approx(1, abs=1e-6)
    assert found(0.9 * at).reproduction_number > 1 > found(1.1 * at).reproduction_number


@slow
@pytest.mark.parametrize("network", [QUARTIC, HALVES], ids=["degrees", "groups"])
def test_gradients_reach_the_residents(network):
    def growth(a):
        model = Competing(a, 0.9, 1.3)
        return jb.invasion(model, network, initial={"A": 0.3}, invading="B").growth_rate

    assert jax.grad(growth)(0.6) == approx(finite_difference(growth, 0.6), rel=1e-5)


@slow
def test_a_batch_knows_which_of_its_members_have_a_reproduction_number():
    def numbers(waning):
        found = jb.invasion(SIR(0.5, waning=waning), QUARTIC, initial={"R": 0.25}, closure="mf")
        return found.growth_rate, found.reproduction_number

    growth, number = jit(jax.vmap(numbers))(np.array([0.0, 0.5]))
    np.testing.assert_allclose([growth, number], [[0.5, 1], [1.5, np.nan]], atol=1e-7)


@slow
def test_a_sweep_has_both_numbers():
    over = {"infection": [0.2, 0.5]}
    data = jb.sweep(jb.invasion, SIR(1.0), QUARTIC, over=over, closure="mf")
    np.testing.assert_allclose(data.reproduction_number, [0.8, 2], atol=1e-7)
    np.testing.assert_allclose(data.growth_rate, [-0.2, 1], atol=1e-7)


class Silent(jb.MultiStateModel):
    """Cases without symptoms, A, infect too, so they belong to the invaders."""

    states = ("S", "I", "A", "R")

    def rates(self, k, q):
        force = 0.25 * (q["I"] + q["A"])
        return {("S", "I"): force, ("S", "A"): force, ("I", "R"): 1.0, ("A", "R"): 1.0}


@slow
def test_a_state_that_makes_a_move_possible_invades_too():
    found = jb.invasion(Silent(), QUARTIC)
    expected = epidemic_growth(SIR(0.5), QUARTIC)
    np.testing.assert_allclose([found.growth_rate, found.reproduction_number], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (SIR(1.0, spontaneous=0.1), {}, "Nodes go S → I even while none is there"),
        (SIR(1.0), {"initial": 0.01}, "it has nodes in the invading 'I'"),
        (SEIR(1.0, 1.0), {"initial": {"E": 0.1}}, "must be closed out.*E → I"),
        (SIR(1.0), {"invading": "i"}, "Did you mean 'I'"),
        (SIR(1.0), {"invading": ("S", "I", "R")}, "some of the states and not all"),
        (Potts(3, 1.0), {}, "Say which states invade"),
        (SIS(1.0), {"invading": 0}, "Nodes go 1 → 0"),
        (Vaccinated(-1.0), {}, "rate of S → I is -"),
    ],
)
def test_what_cannot_invade_is_refused_with_the_reason(model, options, message):
    with pytest.raises(ValueError, match=message):
        jb.invasion(model, QUARTIC, **options)
