import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxbin as jb
from jaxbin.analysis.equations import matrix_of
from jaxbin.closures.packed_layout import packed_columns
from jaxbin.closures.posing import make_problem
from jaxbin.core.support import Call
from jaxbin.numerics.rosenbrock import Rodas5P

NETWORK = jb.Degrees([0, 1, 2, 4, 8], [0.1, 0.2, 0.3, 0.3, 0.1])


@jax.jit
def matrices(system, density, shift):
    operator = system.linearise(system.space.seeded(jax.numpy.stack([1 - density, density])))
    solver = operator.factoriser()[0](shift)
    maps = (operator.apply, solver.solve, solver.solve_transposed)
    return [matrix_of(apply, system) for apply in maps], solver.sign()


def solves(closure, packed, infection, density, shift):
    problem = make_problem(
        Call.SOLVE, jb.models.ContactProcess(infection, 1.0, 0.1), NETWORK, closure
    )
    problem = problem.laid_out(packed=packed)
    found, sign = matrices(problem.system(), density, shift)
    return *map(problem.matrix, found), sign


@pytest.mark.slow
@pytest.mark.parametrize(("closure", "packed"), [("ame", False), ("ame", True), ("hmf", False)])
@given(st.floats(0, 6), st.floats(0.02, 0.98), st.sampled_from([0.0, 1e-9, 0.3, 1e4]))
def test_structured_solves_invert_the_jacobian(closure, packed, infection, density, shift):
    matrix, inverse, inverse_transposed, sign = solves(closure, packed, infection, density, shift)
    shifted = matrix + shift * np.eye(len(matrix))
    tolerance = 1e-12 * np.linalg.cond(shifted)
    np.testing.assert_allclose(shifted @ inverse, np.eye(len(matrix)), atol=tolerance)
    np.testing.assert_allclose(shifted.T @ inverse_transposed, np.eye(len(matrix)), atol=tolerance)
    assert sign == np.linalg.slogdet(shifted).sign


@given(st.lists(st.integers(1, 60), min_size=1, max_size=40), st.booleans())
def test_packed_columns_hold_every_class_once_and_are_over_half_full(sizes, padded):
    first, height, width, _ = packed_columns(np.array(sizes), padded)
    places = [top + width * q for top, size in zip(first, sizes, strict=True) for q in range(size)]
    assert len(set(places)) == sum(sizes)
    assert max(places) < height * width
    assert padded or sum(sizes) > height * width / 2


def test_the_rosenbrock_step_has_order_five():
    system = make_problem(Call.SOLVE, jb.models.SIS(1.0), jb.Degrees.regular(3), "mf").system()

    @jax.jit
    def error(dt):
        y = Rodas5P().step(None, 0.0, dt, np.array([[0.9], [0.1]]), system, None, False)[0]
        return y[1, 0] - (2 / 3) / (1 + (2 / 3 / 0.1 - 1) * jax.numpy.exp(-2 * dt))

    assert np.log2(error(0.04) / error(0.02)) == pytest.approx(6, abs=0.3)
