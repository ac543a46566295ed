"""The exact process with durations, in both event loops."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, sparse, special, stats

import jaxbin as jb
from jaxbin import Duration
from jaxbin.models import SEIR, SIR, SIS, ContactProcess
from tests.simulation.master import GRAPH, master_equation

RING = nx.cycle_graph(200)
LEAST_P = 1e-4
TIMED = {"start": "start", "end": "end"}


def timed_links(graph):
    """Each link is there for one half of every unit of time."""
    table = nx.to_pandas_edgelist(graph).assign(start=lambda t: t.index % 2 / 2)
    return jb.Links(table.assign(end=table.start + 0.5), **TIMED, period=1, nodes=list(graph))


NETWORKS = {"graph": lambda graph: graph, "links": jb.Links, "timed links": timed_links}
on_every_network = pytest.mark.parametrize("kind", NETWORKS.values(), ids=NETWORKS)


def weibull(mean, sd):
    def spread(shape):
        return stats.weibull_min(shape).std() / stats.weibull_min(shape).mean()

    shape = optimize.brentq(lambda shape: spread(shape) - sd / mean, 0.2, 50)
    return stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))


LAWS = {
    "gamma": (Duration.gamma(2, 0.8), stats.gamma(6.25, scale=0.32)),
    "wide gamma": (Duration.gamma(1, 1.5), stats.gamma(1 / 2.25, scale=2.25)),
    "lognormal": (Duration.lognormal(2, 1), stats.lognorm(np.log(1.25) ** 0.5, scale=3.2**0.5)),
    "weibull": (Duration.weibull(2, 0.7), weibull(2, 0.7)),
    "wide weibull": (Duration.weibull(1, 1.5), weibull(1, 1.5)),
}
GAMMA, GAMMA_LAW = LAWS["gamma"]


class Fork(jb.MultiStateModel):
    states = ("A", "B", "C")
    to_b: float
    to_c: float

    def rates(self, k, q):
        return {("A", "B"): self.to_b, ("A", "C"): self.to_c}


def history(model, network, ts=(np.inf,), runs=20, **options):
    options.setdefault("initial", {"A": 1.0})
    return jb.simulate(model, network, ts, runs=runs, seed=0, events=True, **options)


def stays(events, state):
    """The time from each entry into a state to the node's next move."""
    since = events.time - events.groupby(["run", "node"]).time.shift(fill_value=0)
    return since[events.old == state].to_numpy()


def assert_follows(times, cdf):
    assert len(times) > 1000
    assert stats.kstest(times, cdf).pvalue > LEAST_P


def assert_share(happened, chance):
    assert stats.binomtest(int(np.sum(happened)), np.size(happened), chance).pvalue > LEAST_P


# The laws


@on_every_network
@pytest.mark.parametrize("name", LAWS)
def test_stays_follow_their_law_across_switches(kind, name):
    duration, law = LAWS[name]
    model = SEIR(jb.Schedule([1, 2.5], [2.0, 0.3, 4.0]), onset=duration, recovery=GAMMA)
    events = history(model, kind(RING), initial={"E": 0.2}).events
    assert_follows(stays(events, "E"), law.cdf)
    assert_follows(stays(events, "I"), GAMMA_LAW.cdf)
    assert (events.neighbour.notna() == (events.old == "S")).all()
    assert events.groupby("run").time.is_monotonic_increasing.all()


@on_every_network
def test_fixed_and_empirical_stays(kind):
    times, chances = [3.0, 0.0, 9.0, 0.5], [0.5, 0.2, 0.0, 0.3]
    model = SEIR(3.0, onset=Duration.empirical(times, chances), recovery=Duration.fixed(0.7))
    events = history(model, kind(RING), initial={"E": 0.2}).events
    np.testing.assert_allclose(stays(events, "I"), 0.7, rtol=1e-11)
    for time, chance in zip(times, chances, strict=True):
        assert_share(np.isclose(stays(events, "E"), time, 0, 1e-11), chance)


@pytest.mark.parametrize("law", [Duration.gamma, Duration.lognormal, Duration.weibull])
@pytest.mark.parametrize("sd", [1e-4, 1e-9])
def test_a_narrow_law_keeps_its_mean_and_sd(law, sd):
    errors = (history(Fork(law(3, sd), 0.0), RING).events.time - 3) / sd
    assert errors.mean() == pytest.approx(0, abs=4 / len(errors) ** 0.5)
    # The kurtosis is at most 5.4, that of the narrowest Weibull law.
    assert errors.var() == pytest.approx(1, abs=4 * (4.4 / len(errors)) ** 0.5)


@on_every_network
def test_a_rate_that_switches_competes_with_a_duration(kind):
    events = history(Fork(GAMMA, jb.Schedule([1.5], [0.1, 0.9])), kind(RING)).events

    def unmoved(t):
        return np.exp(-0.1 * np.minimum(t, 1.5) - 0.9 * np.maximum(t - 1.5, 0))

    assert_follows(events.time, lambda t: 1 - GAMMA_LAW.sf(t) * unmoved(t))
    assert_share(events.new == "B", GAMMA_LAW.expect(unmoved))


@on_every_network
def test_two_durations_compete(kind):
    other, law = LAWS["lognormal"]
    events = history(Fork(GAMMA, other), kind(RING)).events
    assert_follows(events.time, lambda t: 1 - GAMMA_LAW.sf(t) * law.sf(t))
    assert_share(events.new == "B", GAMMA_LAW.expect(law.sf))


def test_durations_that_tie_have_equal_chances():
    events = history(Fork(Duration.fixed(2), Duration.empirical([2, 3], [0.5, 0.5])), RING).events
    assert (events.time == 2).all()
    assert_share(events.new == "C", 0.25)


@on_every_network
def test_a_cancelled_timer_is_drawn_anew_on_return(kind):
    class Interrupted(jb.MultiStateModel):
        states = ("A", "B", "C")

        def rates(self, k, q):
            return {("A", "B"): Duration.fixed(1), ("A", "C"): 1.0, ("C", "A"): 5.0}

    events = history(Interrupted(), kind(RING)).events
    finished = (events.new == "B")[events.old == "A"].to_numpy()
    np.testing.assert_allclose(stays(events, "A")[finished], 1, rtol=1e-11)
    assert_share(finished, np.exp(-1))


@on_every_network
def test_each_group_has_its_own_law(kind):
    groups = jb.Groups(kind(RING), {node: "odd" if node % 2 else "even" for node in RING})
    duration = Duration.weibull(jb.PerGroup({"odd": 1, "even": 4}), 1.5)
    events = history(Fork(duration, Duration.fixed(1e9)), groups).events
    assert_follows(events.time[events.node % 2 == 1], weibull(1, 1.5).cdf)
    assert_follows(events.time[events.node % 2 == 0], weibull(4, 1.5).cdf)


# Whole epidemics


@pytest.mark.parametrize(
    ("recovery", "transmits", "final_size"),
    [
        (1.0, 1 / 3, 0.650167),
        (Duration.gamma(1, 0.5), 1 - (8 / 9) ** 4, 0.789267),
        (Duration.fixed(1), 1 - np.exp(-0.5), 0.829283),
    ],
)
def test_final_sizes(recovery, transmits, final_size):
    def exact(seeds):
        def excess(theta):
            return 1 - transmits + transmits * (1 - seeds) * theta**4 - theta

        return 1 - (1 - seeds) * optimize.brentq(excess, 0, 0.99) ** 5

    assert exact(0) == pytest.approx(final_size, abs=1e-6)
    options = {"initial": 0.005, "exact_count": True, "size": 20_000, "runs": 30, "seed": 0}
    sizes = jb.simulate(SIR(0.5, recovery), jb.Degrees.regular(5), [np.inf], **options).shares["R"]
    assert sizes.mean() == pytest.approx(exact(0.005), abs=4 * stats.sem(sizes[:, 0]))


def test_the_final_size_on_links_too_large_for_the_cache():
    """With a fixed period, links transmit independently: it is percolation."""
    rng, size = np.random.default_rng(0), 10_000
    table = pd.DataFrame(rng.integers(size, size=(3 * size, 2)), columns=["source", "target"])
    table = table[table.source != table.target].assign(weight=lambda t: rng.lognormal(0, 1, len(t)))
    links, seeds = jb.Links(table, nodes=range(size)), np.arange(100)
    model = SEIR(0.3, onset=GAMMA, recovery=Duration.fixed(1))
    found = jb.simulate(model, links, [np.inf], initial_nodes=seeds, runs=60, seed=0).shares["R"]

    def reached():
        kept = table[rng.exponential(size=len(table)) < 0.3 * table.weight]
        matrix = sparse.coo_array((kept.weight, (kept.source, kept.target)), (size, size))
        parts = sparse.csgraph.connected_components(matrix, directed=False)[1]
        return np.isin(parts, parts[seeds]).mean()

    assert stats.ttest_ind(found[:, 0], [reached() for _ in range(60)]).pvalue > LEAST_P


@pytest.mark.parametrize(
    ("model", "kind"),
    [
        (SIS(0.8, 0.5, 0.1), nx.Graph),
        (SIS(0.8, 0.5, 0.1), jb.Links),
        (ContactProcess(2, 0.5), nx.Graph),
    ],
)
def test_a_gamma_of_shape_one_is_the_plain_rate(model, kind):
    timed = model.replace(recovery=Duration.gamma(2, 2))
    options = {"initial_nodes": [0], "runs": 20_000, "seed": 0, "final_states": True}
    state = jb.simulate(timed, kind(GRAPH), [2], **options).state
    chances = linalg.expm(2 * master_equation(model, GRAPH)[0])[0b100000]
    for node in GRAPH:
        assert_share(state[node], chances @ (np.arange(64) >> (5 - node) & 1))


@pytest.mark.parametrize("period", [None, 3])
def test_it_is_also_the_plain_rate_where_timers_wake_a_run_that_skips_contacts(period):
    table = nx.to_pandas_edgelist(GRAPH).assign(start=lambda t: t.index % 4 / 2)
    links = jb.Links(table, start="start", duration=1.25, period=period)
    options = {"initial_nodes": {"E": [0]}, "runs": 20_000, "seed": 0}
    plain, timed = (
        jb.simulate(model, links, [1, 4, np.inf], **options)
        for model in (
            SEIR(3.0, 2.0, 1.0),
            SEIR(3.0, Duration.gamma(0.5, 0.5), Duration.gamma(1, 1)),
        )
    )
    assert stats.ttest_ind(plain.shares["R"], timed.shares["R"]).pvalue.min() > LEAST_P
    assert stats.ks_2samp(plain.end_time, timed.end_time).pvalue > LEAST_P


def test_a_timer_has_no_cause_where_a_pair_rate_makes_the_same_move():
    class Healed(jb.PairModel):
        def rates(self, k, q):
            return 0.0, Duration.fixed(1)

        def pair_rates(self, k, q, k_other, q_other):
            return 0.0, 0.7

    events = history(Healed(), RING, initial=0.5).events
    assert (events.neighbour.isna() == (events.time == 1)).all()
    assert 0.2 < events.neighbour.isna().mean() < 0.8


def test_other_runs_of_a_batch_leave_no_timers_behind():
    options = {"initial": 0.3, "runs": 200, "seed": 0, "final_states": True}
    one, two = (jb.simulate(SIS(1.0, GAMMA), GRAPH, [1], threads=n, **options) for n in (1, 7))
    np.testing.assert_array_equal(one.density, two.density)
    later = [history(SIS(0.0, GAMMA), GRAPH, runs=200, initial=r.state).events for r in (one, two)]
    pd.testing.assert_frame_equal(*later)


def test_rates_in_numpy_may_have_a_duration():
    class Plain(jb.MultiStateModel):
        states = ("S", "E", "I", "R")

        def rates(self, k, q):
            force = np.asarray(q["I"]) + 0 * np.asarray(q["E"])
            return {("S", "E"): force, ("E", "I"): GAMMA, ("I", "R"): 1.0}

    ours = history(Plain(), RING, initial={"I": 0.1}).events
    theirs = history(SEIR(1.0, GAMMA, 1.0), RING, initial={"I": 0.1}).events
    pd.testing.assert_frame_equal(ours, theirs)


# Ties, and runs in parts


@on_every_network
@pytest.mark.parametrize("first", [5.5, 0.5, 0.1])
def test_a_sample_sees_the_moves_at_its_own_time(kind, first):
    """They may fall on a switch, on a change of contacts, and on the last time."""
    model = SEIR(jb.Schedule([first], [1.0, 2.0]), Duration.fixed(first), Duration.fixed(2.3))
    ts = np.ravel([(np.nextafter(time, 0), time) for time in (first, first + 2.3)])
    runs = history(model, kind(RING), ts, 1, initial={"E": 1.0})
    assert [runs.shares[state][0].tolist() for state in "EIR"] == [
        [1, 0, 0, 0],
        [0, 1, 1, 0],
        [0, 0, 0, 1],
    ]
    assert set(runs.events.time) == {first, first + 2.3}
    assert runs.end_time == first + 2.3


@on_every_network
def test_a_stay_of_no_time_is_over_at_time_zero(kind):
    runs = history(Fork(Duration.empirical([0, 1], [0.3, 0.7]), 0.0), kind(nx.path_graph(999)), [0])
    assert (runs.initial_state.array == 0).all()
    assert len(runs.events) == round(999 * runs.shares["B"].sum())
    assert_share(np.arange(999 * 20) < len(runs.events), 0.3)


@on_every_network
def test_the_seed_fixes_each_run(kind):
    model, network = SIS(1.5, GAMMA), kind(RING)
    few = jb.simulate(model, network, [4], initial=0.1, runs=3, seed=0, threads=1)
    many = history(model, network, np.arange(17) / 2, 200, initial=0.1, final_states=True)
    np.testing.assert_array_equal(few.density[:, 0], many.density[:3, 8])


def test_a_duration_keeps_its_length_at_a_late_time():
    def shares(begin):
        class Late(jb.MultiStateModel):
            states = ("A", "B", "C")
            start: float

            def rates(self, k, q):
                return {("A", "B"): self.start, ("B", "C"): Duration.fixed(0.3)}

        model, ts = Late(jb.Schedule([begin], [0.0, 1.0])), begin + np.arange(8) / 4
        return jb.simulate(model, RING, ts, initial={"A": 1.0}, seed=0).shares["B"]

    assert shares(1.0).any()
    np.testing.assert_array_equal(shares(2.0**50), shares(1.0))


@on_every_network
def test_a_continued_run_keeps_its_timers(kind):
    model, legs = SEIR(2.0, GAMMA, Duration.fixed(1.5)), []
    state, begin = {"E": 0.3}, 0
    for length, graph in ((1, RING), (2, nx.Graph(list(RING.edges)[::-1])), (np.inf, RING)):
        runs = history(model, kind(graph), [length], initial=state, final_states=True)
        legs.append(runs.events.assign(time=runs.events.time + begin))
        state, begin = runs.state, begin + length
    events = pd.concat(legs, ignore_index=True)
    assert_follows(stays(events, "E"), GAMMA_LAW.cdf)
    np.testing.assert_allclose(stays(events, "I"), 1.5, rtol=1e-11)


def test_drawn_times_stand_for_as_long_as_their_move_has_a_duration():
    fixed = Duration.fixed
    state = history(Fork(fixed(5), fixed(7)), RING, [2], 1, final_states=True).state

    def moves(model, start=state):
        events = history(model, RING, initial=start).events
        return set(zip(events.new, events.time, strict=True))

    assert moves(Fork(fixed(1), fixed(1))) == {("B", 3)}
    assert moves(Fork(0.0, fixed(1))) == {("C", 5)}
    plain = history(Fork(0.0, fixed(7)), RING, [2], 1, final_states=True).state
    assert moves(Fork(fixed(4), fixed(7)), plain) == {("B", 4)}
    again = history(Fork(fixed(1), 0.0), RING, [1], initial=state).initial_state
    assert moves(Fork(fixed(1), 0.0), again) == {("B", 3)}


def test_a_node_that_is_put_into_another_state_draws_its_time():
    model = SEIR(0.0, Duration.fixed(5), Duration.fixed(7))
    first = history(
        model, GRAPH, [2], 1, initial=None, initial_nodes={"E": [0, 1]}, final_states=True
    )
    events = history(model, GRAPH, runs=1, initial=first.state, initial_nodes={"I": [1]}).events
    assert events[["time", "node"]].to_numpy().tolist() == [[3, 0], [7, 1], [10, 0]]
