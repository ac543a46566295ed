import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxbin as jb
from jaxbin.analysis.equations import matrix_of
from jaxbin.analysis.problem import pose
from jaxbin.closures.dynamics import Dynamics
from jaxbin.numerics.lanes import Lanes
from jaxbin.numerics.rosenbrock import rosenbrock_step

NETWORK = jb.Degrees([0, 1, 2, 4, 8], [0.1, 0.2, 0.3, 0.3, 0.1])


@functools.partial(jax.jit, static_argnums=(0, 1))
def solves(closure, packed, infection, density, shift):
    dynamics = Dynamics(
        pose(jb.models.ContactProcess(infection, 1.0, 0.1), NETWORK, closure), packed
    )
    operator = dynamics.linearise(dynamics.seeded(jax.numpy.stack([1 - density, density])))
    solver = operator.factoriser()[0](shift)
    maps = (operator.apply, solver.solve, solver.solve_transposed)
    real = np.ix_(*[np.tile(dynamics.cells.real, 2)] * 2)
    return *(matrix_of(apply, dynamics)[real] for apply in maps), solver.sign()


@pytest.mark.parametrize(("closure", "packed"), [("ame", False), ("ame", True), ("hmf", False)])
@given(st.floats(0, 6), st.floats(0.02, 0.98), st.sampled_from([0.0, 1e-9, 0.3, 1e4]))
def test_structured_solves_invert_the_jacobian(closure, packed, infection, density, shift):
    matrix, inverse, inverse_transposed, sign = solves(closure, packed, infection, density, shift)
    shifted = matrix + shift * np.eye(len(matrix))
    tolerance = 1e-12 * np.linalg.cond(shifted)
    np.testing.assert_allclose(shifted @ inverse, np.eye(len(matrix)), atol=tolerance)
    np.testing.assert_allclose(shifted.T @ inverse_transposed, np.eye(len(matrix)), atol=tolerance)
    assert sign == np.linalg.slogdet(shifted).sign


@given(st.lists(st.integers(1, 60), min_size=1, max_size=40))
def test_lanes_hold_every_group_once_and_are_over_half_full(sizes):
    lanes = Lanes(np.array(sizes))
    assert len(set(lanes.place)) == sum(sizes) > lanes.height * lanes.width / 2
    for places in np.split(lanes.place, np.cumsum(sizes)[:-1]):
        assert (np.diff(places) == lanes.width).all()
        assert places[-1] < lanes.height * lanes.width


def test_the_rosenbrock_step_has_order_five():
    @jax.jit
    def error(dt):
        dynamics = Dynamics(pose(jb.models.SIS(1.0), jb.Degrees.regular(3), "mf"))
        step = rosenbrock_step(dynamics.linearise(np.array([[0.9], [0.1]])), dt)
        return step.y[1, 0] - (2 / 3) / (1 + (2 / 3 / 0.1 - 1) * jax.numpy.exp(-2 * dt))

    assert np.log2(error(0.04) / error(0.02)) == pytest.approx(6, abs=0.3)
