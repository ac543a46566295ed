import jax
import numpy as np
import pytest

import jaxbin as jb
from jaxbin.models import SIS
from tests.support import (
    GAPPY,
    assert_matches,
    jit,
    model_of,
    name_of,
    network_of,
    quick_if,
    reference,
)

MODEL = SIS(0.8, spontaneous=0.01)
TS = np.array([0.0, 0.5, 2.0, 80.0])


@pytest.mark.parametrize(
    "case",
    quick_if(reference("binary", "transient"), lambda case: case["closure"] == "ame"),
    ids=name_of,
)
def test_reference(case):
    result = jb.fluctuations(
        model_of(case),
        network_of(case),
        case["ts"],
        initial=case["initial"],
        closure=case["closure"],
    )
    assert_matches(result, case["expected"], 1e-6)


def test_it_starts_from_the_seeding_and_ends_stationary():
    result = jb.fluctuations(MODEL, GAPPY, TS, initial=0.2)
    spread, (k, k2) = 0.2 * 0.8, (GAPPY.moment(1), GAPPY.moment(2))
    links = 4 * spread * 0.6**2 * k2 / k**2 + 8 * spread**2 / k
    np.testing.assert_allclose(
        [result.susceptibility[0], result.active_links_variance[0]], [spread, links]
    )
    for name, value in jb.fluctuations(MODEL, GAPPY, initial=0.2).quantities().items():
        np.testing.assert_allclose(getattr(result, name)[-1], value, atol=1e-6, err_msg=name)


@pytest.mark.parametrize("closure", ["pa", "hmf", "mf"])
@pytest.mark.parametrize(("exact_count", "variance"), [(False, 0.2 * 0.8), (True, 0.0)])
def test_every_closure_starts_with_the_variance_of_the_seeding(closure, exact_count, variance):
    options = {"initial": 0.2, "exact_count": exact_count, "closure": closure}
    result = jb.fluctuations(MODEL, GAPPY, TS, **options)
    np.testing.assert_allclose(result.susceptibility[0], variance, atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("closure", "solver"), [("ame", "explicit"), ("ame", "implicit"), ("pa", "implicit")]
)
def test_the_adjoint_route_agrees_with_the_dense_one(closure, solver):
    options = {"initial": 0.2, "exact_count": True, "closure": closure}
    dense = jb.fluctuations(MODEL, GAPPY, TS, **options)
    adjoint = jb.fluctuations(MODEL, GAPPY, TS, corrections=False, solver=solver, **options)
    assert_matches(dense, adjoint.quantities(), 1e-6)
    assert abs(adjoint.susceptibility[0]) < 1e-14
    with pytest.raises(AttributeError, match="corrections=True"):
        _ = adjoint.density_correction


def test_independent_nodes_have_an_exponential_autocovariance():
    model = SIS(0.0, 0.8, 0.2)
    result = jb.fluctuations(model, GAPPY, TS, initial=0.2, autocovariance=True, corrections=False)
    np.testing.assert_allclose(
        result.autocovariance, 0.16 * np.exp(-abs(TS - TS[:, None])), atol=1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize("corrections", [True, False])
def test_gradients_in_a_batch(corrections):
    def total(theta):
        network = jb.Degrees(GAPPY.degrees, theta[2:])
        options = {"initial": theta[1], "corrections": corrections, "tolerance": 1e-10}
        return jb.fluctuations(SIS(theta[0]), network, TS[:3], **options).susceptibility.sum()

    both = jit(jax.vmap(jax.value_and_grad(total)))
    thetas = np.array([[0.8, 0.3, 0.1, 0.6, 0.3], [0.8, 0.0, 0.1, 0.6, 0.3]])
    values, gradients = both(thetas)
    # Each evaluation is slow, so both places in the batch serve the differences.
    signs, steps = np.array([[1], [-1]]), 1e-5 * np.eye(5)
    central = [signs[:, 0] @ both(thetas[0] + signs * step)[0] / 2e-5 for step in steps]
    np.testing.assert_allclose(gradients[0], central, atol=1e-5)
    near, far = both(thetas[1] + np.outer([1e-6, 2e-6], [0, 1, 0, 0, 0]))[0]
    one_sided = (4 * near - far - 3 * values[1]) / 2e-6
    np.testing.assert_allclose(gradients[1], [0, one_sided, 0, 0, 0], rtol=1e-5, atol=1e-12)


def test_corrections_that_cannot_fit_are_refused():
    with pytest.raises(ValueError, match="corrections=False"):
        jb.fluctuations(
            MODEL, jb.Degrees.power_law(2.5, 2, 1000), TS, initial=0.3, corrections=True
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "seeds"), [(jb.models.SIR(2, observed="R"), 1e-6), (jb.models.SIS(1.0), 0.05)]
)
def test_variances_are_followed_through_a_long_rest(model, seeds):
    early, late = (
        jb.fluctuations(model, jb.Degrees.regular(3), [t], initial=seeds) for t in (200, 1e6)
    )
    np.testing.assert_allclose(late.susceptibility, early.susceptibility, rtol=1e-4)
