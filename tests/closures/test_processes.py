import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxbin as jb
from jaxbin.closures.posing import make_problem
from jaxbin.closures.seeding import Counted
from jaxbin.core.support import Call
from jaxbin.models import ContactProcess, Game, Glauber

NETWORK = jb.Degrees([0, 1, 3], [0.1, 0.3, 0.6])
CELLS = [(k, q) for k in (0, 1, 3) for q in range(k + 1)]


class Persuasion(jb.PairModel):
    def rates(self, k, q):
        return 0.1 * q, 0.2

    def pair_rates(self, k, q, k_other, q_other):
        return 1 / k, q_other / k_other


MODELS = [
    Glauber(2.0, field=0.3),
    ContactProcess(2.0, 1.0, 0.1),
    Game([[1, 0.2], [1.5, 0]], 2.0),
    Persuasion(),
]


def random_state(seed):
    """Any shares at all, scaled so that mixed links count the same from both ends."""
    phi = np.random.default_rng(seed).random((2, len(CELLS))) + 0.01
    k, q = np.array(CELLS).T
    phi[1] *= phi[0] @ q / (phi[1] @ (k - q))
    return make_problem(Call.SOLVE, MODELS[0], NETWORK, "ame").state(phi)


def every_jump(model, phi):
    """Each flip with each choice of neighbours, one by one: (rate, jump)."""
    k, q = np.array(CELLS, float).T
    for source, cell in itertools.product(range(2), range(len(CELLS))):
        laws = (q if source else k - q) * phi
        laws /= laws.sum(1, keepdims=True)
        states = [0] * int(k[cell] - q[cell]) + [1] * int(q[cell])
        for drawn in itertools.product(range(1, len(CELLS)), repeat=len(states)):
            chance = np.prod([laws[s, j] for s, j in zip(states, drawn, strict=True)])
            if chance == 0:
                continue
            rate = model.rates(k[cell], q[cell])[source]
            jump = np.zeros_like(phi)
            jump[:, cell] += [1, -1] if source else [-1, 1]
            for s, j in zip(states, drawn, strict=True):
                jump[s, j] -= 1
                jump[s, j + 1 - 2 * source] += 1
                if s != source and isinstance(model, jb.PairModel):
                    rate += model.pair_rates(k[cell], q[cell], k[j], q[j])[source]
            yield phi[source, cell] * chance * float(rate), jump.ravel()


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_drift_and_noise_are_the_moments_of_all_jumps(model):
    state = random_state(0)
    rates, jumps = map(np.array, zip(*every_jump(model, state.values), strict=True))
    np.testing.assert_allclose(
        jb.drift(model, NETWORK, state).values.ravel(), rates @ jumps, atol=1e-12
    )
    noise = jb.noise_matrix(model, NETWORK, state)
    np.testing.assert_allclose(noise, (rates * jumps.T) @ jumps, atol=1e-12)


@given(seed=st.integers(0, 10_000), model=st.sampled_from(MODELS))
def test_classes_and_links_are_conserved(seed, model):
    change = jb.drift(model, NETWORK, random_state(seed))
    k, q = np.array(CELLS).T
    np.testing.assert_allclose(change.by_degree(0) + change.by_degree(1), 0, atol=1e-12)
    assert abs(change.values[0] @ q - change.values[1] @ (k - q)) < 1e-12


@pytest.mark.parametrize("closure", ["ame", "pa", "hmf", jb.Moments(2)], ids=str)
def test_every_closure_starts_from_the_same_compartments(closure):
    state = jb.initial_state(NETWORK, initial=0.25, closure=closure)
    np.testing.assert_allclose(state.compartments(1, 3), 0.25 * 0.6 * np.array([27, 27, 9, 1]) / 64)
    np.testing.assert_allclose(state.by_degree(0), 0.75 * NETWORK.probabilities)
    np.testing.assert_allclose([state.density, state.active_links], [0.25, 0.375])
    assert jax.tree.leaves(state) == [state.values]
    with pytest.raises(ValueError, match="No node has degree 2"):
        state.compartments(1, 2)


@pytest.mark.parametrize(
    "closure", ["pa", "hmf", *(jb.Moments(2, basis) for basis in ("central", "power"))], ids=str
)
def test_long_classes_in_whole_blocks_have_the_same_drift_and_noise(closure):
    network = jb.Degrees([1, 15, 16, 47], [4, 3, 2, 1])
    problem = make_problem(Call.SOLVE, ContactProcess(2.0, 1.0, 0.1), network, closure).laid_out(
        padded=False
    )
    plain, blocked = (problem.laid_out(packed=packed).system() for packed in (False, True))
    assert blocked.space.layout.compartments.block > plain.space.layout.compartments.block

    @jax.jit
    def terms(system):
        v, shares = system.space.generic_vector(), np.array([0.7, 0.3])
        x = system.space.seeded(shares) * (1 + v / 10)
        noises = (system.noise(x), system.seeding_noise(shares, Counted(False, None)))
        return system.drift(x), *(noise.variance(v) for noise in noises)

    for ours, expected in zip(terms(blocked), terms(plain), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-10, atol=1e-13)
