import numpy as np
import pytest

import jaxbin as jb
from jaxbin.models import Game, Voter
from tests.support import CUBIC, QUARTIC, assert_matches

DILEMMA = Game.prisoners_dilemma(benefit=1.25, cost=0.25, selection=0.001)


@pytest.mark.slow
@pytest.mark.parametrize("closure", ["ame", "hmf", "mf"])
def test_without_selection_it_is_the_voter_model_at_half_speed(closure):
    options = {"initial": 0.3, "closure": closure}
    game = jb.solve(DILEMMA.replace(selection=0), QUARTIC, [2, 6], **options)
    voter = jb.solve(Voter(), QUARTIC, [1, 3], **options)
    assert_matches(game, voter.quantities(), 1e-8)


def test_weak_selection_follows_the_logistic_curve():
    ts = np.array([3000.0, 6000.0])
    logistic = 0.3 / (0.3 + 0.7 * np.exp(-ts * 0.001 * 0.25 * 8 / 6))
    limit = jb.replicator(DILEMMA, QUARTIC, ts, initial=0.3)
    assert_matches(limit, {"density": logistic, "equilibrium": 1, "stable": True}, 1e-9)
    assert_matches(
        jb.solve(DILEMMA, QUARTIC, ts, initial=0.3), {"density": [0.53835, 0.76014]}, 1e-5
    )


@pytest.mark.slow
def test_the_mixed_equilibrium_is_that_of_the_pair_approximation():
    game = Game([[1, 0.5], [1.3, 0]], 0.001)
    limit = jb.replicator(game, QUARTIC, [0, 1e6], initial=0.6)
    assert_matches(limit, {"density": [0.6, 0.25], "equilibrium": 0.25, "stable": True}, 1e-9)
    assert_matches(
        jb.steady_state(game, QUARTIC, initial=0.6, closure="pa"), {"density": 0.25}, 1e-3
    )


def test_the_averaged_form():
    game = Game([[1, 0.5], [1.5, 0]], 2, averaged=True)
    assert_matches(jb.solve(game, CUBIC, [5, 20], initial=0.2), {"density": [0.4763, 0.6560]}, 5e-5)


def test_the_replicator_equation_needs_a_regular_network():
    with pytest.raises(ValueError, match="regular"):
        jb.replicator(DILEMMA, jb.Degrees.poisson(4), [1], initial=0.3)


def test_the_replicator_takes_a_subclass_only_if_its_rates_are_those_of_the_game():
    class Renamed(Game):
        note: str = "a label"

    class Mutating(Game):
        def rates(self, k, q):
            return 0.01, 0.01

    class Averaging(Game):
        def _earnings(self, state, k, q):
            return super()._earnings(state, k, q) / k

    def density(kind):
        game = kind([[1, 0], [2, 0]], 0.1)
        return jb.replicator(game, jb.Degrees.regular(4), [5], initial=0.3).density

    assert density(Renamed) == density(Game)
    for kind in (Mutating, Averaging):
        with pytest.raises(ValueError, match=f"{kind.__name__} changes them"):
            density(kind)
