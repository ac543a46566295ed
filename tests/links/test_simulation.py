"""The exact process on Links, against master equations and a plain simulator."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import null_space

import jaxbin as jb
from jaxbin.models import SEIR, SI, SIR, SIS, Glauber, MajorityVote, Metropolis, Potts, Voter
from tests.links.models import (
    Aware,
    Flu,
    drawn_model,
    drawn_network,
    links_of,
    table_of,
    weighted,
)
from tests.links.plain import Plain, assert_mean, states_of
from tests.simulation.master import GRAPH, Complex
from tests.support import compilations, model_of, reference

EXACT = [case for case in reference("links") if case["closure"] == "exact"]
TIMED = {"start": "start", "end": "end"}


def run(model, network, ts, runs=20_000, seed=0, **options):
    return jb.simulate(model, network, ts, runs=runs, seed=seed, **options)


def assert_follows_master_equation(model, plain, ts=(0, 0.5, 1.25, 3.5)):
    states = states_of(model)
    chances = np.arange(len(states), 0, -1) / np.arange(len(states) + 1).sum()
    initial = dict(zip(states, chances, strict=True)) if len(states) > 2 else chances[1]
    runs = run(model, plain.network(), ts, initial=initial, final_states=True)
    each, active = plain.master(model, ts, chances)
    assert_mean(np.stack(list(runs.shares.values()), -1), each.mean(1))
    assert_mean(np.eye(len(states))[runs.state.array], each[-1])
    assert_mean(runs.active_links, active)


@pytest.mark.parametrize("case", EXACT, ids=lambda case: case["model"])
def test_reference(case):
    runs = run(model_of(case), links_of(case), case["ts"], 60_000, initial=case["initial"])
    for state, shares in (
        case["expected"].get("shares") or {1: case["expected"]["density"]}
    ).items():
        assert_mean(runs.shares[state], shares)


@pytest.mark.parametrize("seed", range(12))
def test_random_models_with_weights_directions_layers_and_times(seed):
    assert_follows_master_equation(drawn_model(seed), drawn_network(seed))


@pytest.mark.parametrize(
    "model",
    [
        Glauber(1.3, field=0.2),
        Glauber(0),
        Metropolis(jb.Schedule([1], [0.5, 3])),
        MajorityVote(0.1),
        Potts(3, 0.9),
        Voter(),
        SIR(1.2, waning=0.7),
        Flu(1.0, jb.Schedule([0.7, 2], [2, 0, 1])),
        Aware(jb.PerGroup({"x": 0.5, "y": 3})),
    ],
    ids=lambda model: type(model).__name__,
)
@pytest.mark.parametrize("timed", [False, True])
def test_usual_models(model, timed):
    signed = isinstance(model, Glauber | Metropolis | Potts)
    assert_follows_master_equation(model, drawn_network(1 + timed, timed=timed, signed=signed))


@pytest.mark.parametrize("model", [Complex(0.4), Voter(), jb.models.Threshold(fraction=0.5)])
def test_unit_weights_give_the_law_of_the_bare_graph(model):
    bare, links = (run(model, net, [0.5, 2], initial=0.4) for net in (GRAPH, jb.Links(GRAPH)))
    assert_mean(links.density - bare.density[::-1], 0)
    assert_mean(links.active_links - bare.active_links[::-1], 0)


@pytest.mark.parametrize(("model", "timed"), [(Flu(0.5, 0.8), True), (Glauber(2.0), False)])
def test_a_larger_network_agrees_with_the_plain_simulator(model, timed):
    """Here the tree has three levels, contacts overlap, and there is more than one epoch."""
    plain, rng = drawn_network(0, 70, 300, timed, signed=False), np.random.default_rng(0)
    start = (np.arange(70) % 5 < (1 if timed else 3)).astype(int)
    initial = {node: states_of(model)[state] for node, state in enumerate(start)}
    ours = run(model, plain.network(), [2], 4000, initial=initial, final_states=True).state.array
    theirs = plain.run(model, 2, np.tile(start, (200, 1)), rng)
    assert_mean((theirs > 0).mean(1) - (ours > 0).mean(), 0)
    assert_mean(plain.active_links(2, theirs) - plain.active_links(2, ours).mean(), 0)


def test_drawing_ahead_on_a_large_network_keeps_the_law():
    """Few of the nodes are active, so most moves change the rates of nodes that are drawn."""
    plain, model = (
        drawn_network(2, timed=False, signed=False)._replace(groups=None),
        Flu(2.0, 3.0, 1.0),
    )
    copies = [
        plain.table.assign(source=plain.table.source + n, target=plain.table.target + n)
        for n in range(0, 12, 4)
    ]
    links = jb.Links(pd.concat(copies), layer="layer", nodes=range(9000))
    runs = run(model, links, [2, 6], 3000, initial_nodes=range(12))
    each, _ = plain.master(model, [2, 6], [0, 1, 0])
    assert_mean(runs.density * 9000 / 12, each[..., 1].mean(1))


def test_long_runs_forget_nothing_and_invent_nothing():
    """After thousands of sums and differences, a node with no such neighbour reads exactly 0."""

    class Flicker(jb.MultiStateModel):
        states = ("off", "on", "watching", "fooled")

        def rates(self, k, q):
            residue = (q["on"] != 0) & (jnp.abs(q["on"]) < 1e-6)
            return {("off", "on"): 1.0, ("on", "off"): 3.0, ("watching", "fooled"): 1e9 * residue}

    links = jb.Links(weighted(nx.star_graph(6)))
    runs = run(Flicker(), links, [2000], 3, initial_nodes={"watching": [0]})
    assert (runs.shares["fooled"] == 0).all()


def test_a_seed_fixes_each_run_whatever_else_is_asked():
    """Runs that have died out skip contacts, and a sample makes them catch up."""
    plain, model = (
        drawn_network(1, 30, 400, signed=False),
        SIR(0.1, 2.0, waning=0.05, spontaneous=0.002),
    )
    ts, options = np.linspace(0, 40, 161), {"runs": 40, "initial": 0.1, "final_states": True}
    dense = run(model, plain.network(), ts, threads=1, events=True, **options)
    sparse = run(model, plain.network(), ts[[37, -1]], threads=2, **options)
    assert (dense.density == 0).mean() > 0.3
    assert dense.state == sparse.state
    np.testing.assert_array_equal(sparse.active_links, dense.active_links[:, [37, -1]])
    np.testing.assert_allclose(
        sparse.active_links[:, -1], plain.active_links(40, sparse.state.array)
    )


@pytest.mark.parametrize("model", [SIR(0.2, 5.0), SI(3.0), Voter()])
def test_a_run_that_is_over_skips_the_contacts(model):
    """Otherwise it would have 10¹² of them to go through."""
    rows = [(node, (node + 1) % 4, 1, node / 4, node / 4 + 0.3) for node in range(4)]
    links = jb.Links(table_of(rows), **TIMED, period=1)
    runs = run(model, links, [1e12], 20, initial_nodes=[0])
    assert set(runs.density.ravel()) <= {0, 1}


def test_contacts_of_one_moment_change_together():
    class Crowding(jb.Model):
        def rates(self, k, q):
            return q / k, 0.0  # NaN for a node with no contact

    rows = [(0, 1, 1, 0, 1), (0, 1, 2, 1, 2), (0, 1, 3, 2, 3)]
    runs = run(Crowding(), jb.Links(table_of(rows), **TIMED, period=3), [4], initial_nodes=[0])
    assert_mean(runs.density, 1 - np.exp(-4) / 2)


def test_events_name_the_neighbour_and_the_layer():
    rows = [(1, 0, 1, "home"), (1, 0, 2, "school"), (2, 0, 3, "home"), (3, 0, 9, "school")]
    rows += [(0, 4, 5, "home")]
    links = jb.Links(table_of(rows, "source target weight layer"), layer="layer", directed=True)

    class Lasting(Flu):
        def rates(self, k, q):
            return {("S", "I"): super().rates(k, q)["S", "I"] + 1.0 * (k > 10)}

    runs = run(Lasting(1.0, 2.0), links, [50], initial_nodes=[1, 2, 4], events=True)
    causes = runs.events.neighbour.astype(str) + " " + runs.events.layer.astype(str)
    assert len(causes) == 20_000
    for cause, share in {"1 home": 1 / 9, "1 school": 4 / 9, "2 home": 3 / 9}.items():
        assert_mean(causes == cause, share)
    assert_mean(runs.events.neighbour.isna(), 1 / 9)
    assert runs.events.layer.isna().equals(runs.events.neighbour.isna())


def test_each_infection_comes_through_a_contact_of_that_moment():
    plain = drawn_network(1, 12, 60, signed=False)
    model = Flu(1.0, jb.Schedule([1.2], [2.0, 0.0]))
    runs = run(model, plain.network(), [4], 30, initial=0.3, events=True, final_states=True)
    assert runs.state == run(model, plain.network(), [4], 30, initial=0.3, final_states=True).state
    states = runs.initial_state.array.copy()
    for event in runs.events.itertuples():
        if event.new == "I":
            present = plain.present(event.time)[["source", "target", "layer"]]
            assert (event.neighbour, event.node, event.layer) in set(present.itertuples(False))
            assert states[event.run, event.neighbour] == 1
            assert event.layer == "home" or event.time < 1.2
        else:
            assert pd.isna(event.layer)
        states[event.run, event.node] = "SIR".index(event.new)
    np.testing.assert_array_equal(states, runs.state.array)
    assert (runs.events.new == "I").sum() > 50


@pytest.mark.parametrize("model", [Voter(), Glauber(1.0), Complex(0.5), SEIR(2.0, 1.0)])
def test_with_unit_weights_the_causes_are_those_on_the_graph(model):
    def shares(network):
        events = run(model, network, [1], 4000, initial_nodes=[1, 2, 4], events=True).events
        return pd.get_dummies(events.neighbour[events.node == 0].fillna(-1)).reindex(
            columns=range(-1, 5), fill_value=False
        )

    bare, links = shares(GRAPH), shares(jb.Links(GRAPH))
    assert_mean(links[:1500].to_numpy(float) - bare[-1500:].to_numpy(float), 0)


def test_groups_and_a_continued_run():
    graph = weighted(nx.karate_club_graph())
    net = jb.Groups(jb.Links(graph), by="club")
    model = SIS(jb.PerGroup({"Officer": 0.0}, default=0.5))
    first = run(
        model, net, [1], 500, initial=jb.PerGroup({"Officer": 0.0}, default=0.5), final_states=True
    )
    later = run(model, net, [0, 1], 500, initial=first.state)
    np.testing.assert_array_equal(later.by_group[0], first.by_group[0])
    assert later.by_group[1, net.index("Officer")] == 0 < later.by_group[1, net.index("Mr. Hi")]


TABLE = jnp.array([0.3, 1.0, 0.2, 2.0])
FORMULAS = {
    "powers": lambda k, q: q**3 + jnp.sqrt(k) * q**0.7 + 2.0**q + jnp.cbrt(q) + jax.lax.rsqrt(k),
    "scalings": lambda k, q: (
        9 - (2 * q) / 3 - (-(k / 7)) + (0.3 * q) / 4 + 0.5 * (2 * q) - jnp.negative(-k)
    ),
    "logarithms": lambda k, q: jnp.log(1 + k) + jnp.log1p(q) + jnp.log2(9 + q) + jnp.exp2(-q),
    "waves": lambda k, q: 9 + jnp.sin(q) + jnp.cos(k) + jnp.tan(q / 9) + jnp.arctan2(q, k),
    "inverses": lambda k, q: (
        jnp.arcsin(q / 9) + jnp.arccos(q / 9) + jnp.arctan(q) + jnp.arctanh(q / 9)
    ),
    "hyperbolic": lambda k, q: (
        jnp.sinh(q) + jnp.cosh(q) + jnp.tanh(k) + jnp.arcsinh(q) + jnp.arccosh(k)
    ),
    "special": lambda k, q: (
        jax.scipy.special.erf(q) + jax.scipy.special.erfc(q) + jax.lax.lgamma(k + q)
    ),
    "neural": lambda k, q: jax.nn.softplus(q - k) + jax.nn.relu(q - 1) + jax.nn.sigmoid(q),
    "rounding": lambda k, q: (
        jnp.floor(q) + jnp.ceil(k) + jnp.round(q) + k % 2 + k // 2 + jax.lax.round(q)
    ),
    "logic": lambda k, q: (
        1.0 * ((q > 1) & ~(k <= 2)) + ((q == 0) | (k != 3)) + ((q >= 1) ^ (k < 9))
    ),
    "choice": lambda k, q: jnp.select([q < 1, q < 2], [k, 2 * k], 0.5) + jnp.clip(q, 1, 2),
    "pieces": lambda k, q: jnp.piecewise(q, [q < 1], [lambda x: x + 1, 3.0]),
    "table": lambda k, q: TABLE[q.astype(int)] + jnp.take(TABLE, k.astype(int), fill_value=5),
    "interpolation": lambda k, q: jnp.interp(q, jnp.array([0.0, 1.0, 2.0, 4.0]), TABLE),
    "polynomial": lambda k, q: jnp.polyval(TABLE, q),
    "products": lambda k, q: (jnp.outer(TABLE, TABLE[:2]) @ jnp.stack([k, q])).cumsum(0)[2],
    "extremes": lambda k, q: 1 + jnp.stack([k / 2, q]).argmax(0) + jnp.stack([k, q]).prod(0),
    "softmax": lambda k, q: (
        jax.nn.softmax(jnp.stack([q, k - q], -1))[..., 0] + jnp.nan_to_num(q / k)
    ),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_the_interpreter_gives_the_rate_that_jax_does(name):
    """With one move at a constant rate r, a run's one wait is its unit exponential over r."""

    class Formula(jb.MultiStateModel):
        states = ("waiting", "on", "off", "done")
        unit: bool = False

        def rates(self, k, q):
            return {("waiting", "done"): 1.0 if self.unit else FORMULAS[name](k, q["on"])}

    for q, rest in [(0.5, 2.0), (2.5, 0.75), (1.25, 3.0)]:
        links = jb.Links(table_of([(0, 1, q, 0, 1e9), (0, 2, rest, 0, 1e9)]), **TIMED)
        start = {"initial": {0: "waiting", 1: "on", 2: "off"}, "events": True}
        unit, wait = (
            run(Formula(u), links, [1e6], 1, **start).events.time[0] for u in (True, False)
        )
        expected = FORMULAS[name](jnp.array([q + rest]), jnp.array([q]))[0]
        assert unit / wait == pytest.approx(float(expected), rel=1e-12)


def test_a_new_model_compiles_nothing():
    from jaxbin.simulation.plan import _run

    class New(jb.Model):
        def rates(self, k, q):
            return jb.models.share(q, k) ** 3 + 0.1, 1 / (1 + q)

    run(SIR(1.0), jb.Links(GRAPH), [1], 1, initial=0.5)
    known = len(_run.signatures)
    with compilations() as compiled:
        run(New(), drawn_network(0, signed=False).network(), [1], 1, initial=0.5)
    assert (len(_run.signatures), compiled) == (known, [])


# Stationary averages


@pytest.mark.parametrize("model", [Glauber(1.5, field=0.1), Flu(1.5, 0.5, 2.0), SIS(0.8)], ids=repr)
@pytest.mark.parametrize("directed", [False, True])
def test_measure_gives_the_stationary_or_quasi_stationary_law(model, directed):
    signed = isinstance(model, Glauber)
    plain = drawn_network(2, rows=12, timed=False, signed=signed)._replace(directed=directed)
    generator, states = plain.generator(model, 0)
    if signed:
        law = null_space(generator.T)[:, 0]
    else:
        alive = (states == 1).any(1)
        rates, vectors = np.linalg.eig(generator[alive][:, alive].T)
        law, states = vectors[:, rates.real.argmax()].real, states[alive]
    law /= law.sum()
    assert_measures(model, plain, law, states)


def assert_measures(model, plain, law, states):
    found = jb.measure(model, plain.network(), seed=0, effort=0.1)
    assert abs(found.density - law @ (states == 1).mean(1)) < 4.5 * found.density_error + 1e-3
    error = 4.5 * found.active_links_error + 1e-3
    assert abs(found.active_links - law @ plain.active_links(0, states)) < error


def test_measure_finds_the_part_that_lives_longest_and_what_it_feeds():
    """A strong pair feeds a weak one, and a third pair of middle strength lies apart."""
    rows = [(0, 1, 6), (1, 0, 6), (1, 2, 1), (2, 3, 0.5), (3, 2, 0.5), (4, 5, 1.5), (5, 4, 1.5)]
    plain = Plain(table_of(rows), 6, directed=True)
    generator, states = plain.generator(SIS(1.0), 0)
    rates, vectors = np.linalg.eig(generator[1:, 1:].T)
    law = vectors[:, rates.real.argmax()].real
    assert_measures(SIS(1.0), plain, law / law.sum(), states[1:])


def test_measure_knows_symmetry_and_freezing():
    links = jb.Links(weighted(nx.cycle_graph(8)))
    assert 0 < jb.measure(Potts(3, 1.0), links, seed=0, effort=0.02).magnetization < 1
    with pytest.raises(jb.SolverError, match="freezes"):
        jb.measure(SI(1.0), links, seed=0)


# Errors


def test_a_rate_that_turns_negative_names_the_node():
    rows = [("a", "b", 1, 0, 9), ("b", "c", -2, 3, 9)]
    links = jb.Links(table_of(rows), **TIMED)
    message = r"SI's rate of 0 → 1 is -1 at the node 'b' at time 3, where k = -1, q = -1\. Rates"
    with pytest.raises(ValueError, match=message):
        run(SI(jb.Schedule([3], [0, 1])), links, [5], 4, initial_nodes=["a", "c"])
    with pytest.raises(
        ValueError, match=r"is -([12]) at the node '[bc]' at time [\d.]+, where k = -[12], q = -\1"
    ):
        jb.measure(SIS(1.0), jb.Links(table_of([row[:3] for row in rows])), seed=0)


def test_a_rate_of_nan_for_a_node_with_no_contact_has_a_hint():
    class Careless(jb.MultiStateModel):
        states = ("S", "I")

        def rates(self, k, q):
            return {("S", "I"): q["I", "home"] / k}

    with pytest.raises(ValueError, match=r"nan .* k = 0, q\['I', 'home'\] = 0.*models.share"):
        run(Careless(), drawn_network(2, 30).network(), [9], 1, initial=0.1)


def test_contacts_that_all_lie_after_the_last_time():
    table = table_of([(0, 1, 1, 1254386420, 1254386440)])
    with pytest.raises(ValueError, match=r"all lie after the last time, 10.*origin='first'"):
        run(SI(1.0), jb.Links(table, **TIMED), [10], initial=0.5)


def test_an_unknown_layer():
    layered = jb.Links(table_of([(0, 1, "home"), (1, 2, "schools")], "i j place"), layer="place")
    for network, message in [
        (layered, "no layer 'school'. Did you mean 'schools'"),
        (jb.Links(GRAPH), "They have no layers"),
        (GRAPH, r"q\['I', 'home'\], but the network has no layers"),
        (jb.Degrees.regular(3), "the network has no layers"),
    ]:
        size = {"size": 10} if isinstance(network, jb.Degrees) else {}
        with pytest.raises(ValueError, match=message):
            run(Flu(1, 1), network, [1], initial=0.5, **size)
        with pytest.raises(ValueError, match=message):
            jb.solve(Flu(1, 1), network, [1], initial=0.5)


@pytest.mark.parametrize(
    ("rate", "error", "message"),
    [
        (lambda k, q: jax.scipy.special.gammainc(k, q), ValueError, "operation 'igamma'"),
        (lambda k, q: np.exp(q), TypeError, "jax.numpy"),
        (lambda k, q: q / k.mean(), ValueError, "elementwise"),
    ],
)
def test_rates_that_cannot_be_followed_are_refused(rate, error, message):
    class Odd(jb.Model):
        def rates(self, k, q):
            return rate(k, q), 1.0

    with pytest.raises(error, match=message):
        run(Odd(), jb.Links(GRAPH), [1], initial=0.5)


def test_a_weight_that_the_sums_cannot_hold_gets_a_warning():
    links = jb.Links(table_of([(0, 1, 1.0), (1, 2, 1e-30), (2, 3, 1e-40)]))
    with pytest.warns(UserWarning, match="rounds 2 tiny weights up"):
        runs = run(SIS(1e6, 1.0), links, [50], 10, initial_nodes=[0])
    assert (runs.density == 0.5).all()
