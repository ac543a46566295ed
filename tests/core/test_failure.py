"""With `throw=False` a failure is data, and nothing in the result passes for an answer."""

import multiprocessing

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbin as jb
from jaxbin.models import SIS, Game, Glauber, Threshold
from tests.support import QUARTIC, jit, run_script

TS = [0.0, 1.0]
OPTIONS = {"initial": 0.05, "closure": "mf", "throw": False}
# Each fails at −1.
RESULTS = {
    "solve": lambda x: jb.solve(SIS(x), QUARTIC, TS, **OPTIONS).density[0],
    "state": lambda x: jb.solve(SIS(x), QUARTIC, TS, **OPTIONS).state.density,
    "initial": lambda x: jb.solve(SIS(1), QUARTIC, TS, **OPTIONS | {"initial": x}).density[1],
    "replicator": lambda x: (
        jb.replicator(Game(np.eye(2), x), QUARTIC, TS, initial=0.3, throw=False).equilibrium
    ),
    "sir.solve": lambda x: jb.sir.solve(
        jb.sir.SIR(x), QUARTIC, TS, initial=0.1, throw=False
    ).infected[1],
}
SLOW_RESULTS = {
    "steady_state": lambda x: jb.steady_state(SIS(x), QUARTIC, **OPTIONS).density,
    "fluctuations": lambda x: jb.fluctuations(SIS(x), QUARTIC, **OPTIONS).susceptibility,
    "langevin": lambda x: jb.langevin(SIS(x), QUARTIC, TS, size=99, seed=0, **OPTIONS).density[
        0, 1
    ],
    "cascade": lambda x: (
        jb.cascade(Threshold(count=2), QUARTIC, TS, initial=x, throw=False).final_density
    ),
    "critical_point": lambda x: (
        jb.critical_point(
            Glauber(1, x + 1.01), QUARTIC, "temperature", bracket=(3, 9), closure="mf", throw=False
        ).value
    ),
}


@pytest.mark.parametrize(
    "name", [*RESULTS, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW_RESULTS)]
)
def test_the_gradient_of_a_failure_is_nan(name):
    assert np.isnan(jax.value_and_grad((RESULTS | SLOW_RESULTS)[name])(-1.0)).all()


def test_so_is_its_forward_derivative():
    assert np.isnan(jax.jvp(RESULTS["solve"], (-1.0,), (1.0,))).all()


def test_a_loss_that_leaves_out_the_failures_keeps_its_gradient():
    def loss(scale):
        def density(x):
            return jb.solve(SIS(0.0, scale * x), QUARTIC, TS, **OPTIONS).density[1]

        return jnp.nansum(jax.vmap(density)(jnp.array([1.0, -1.0])))

    assert jit(jax.grad(loss))(2.0) == pytest.approx(-0.05 * np.exp(-2), rel=1e-6)


@pytest.mark.parametrize(
    "arguments",
    [
        lambda x: (jb.Degrees.poisson(x, k_max=10), TS),
        lambda x: (jb.Degrees([2, 3], [1, x]), TS),
        lambda x: (QUARTIC, [0.5, x]),
    ],
    ids=["mean", "probabilities", "ts"],
)
def test_an_invalid_traced_argument_is_a_status_or_an_error_as_asked(arguments):
    def solved(x, throw=False):
        return jb.solve(SIS(0.7), *arguments(x), **OPTIONS | {"throw": throw})

    batch = jit(jax.vmap(solved))(np.array([-1.0, 2.0]))
    assert batch.status.tolist() == [jb.Status.INVALID_ARGUMENT, 0]
    assert np.isnan(batch.density[0]).all()
    np.testing.assert_allclose(batch.density[1], solved(2.0).density, rtol=1e-9)
    with pytest.raises(Exception, match=r"Degrees are not valid|ts must be"):
        jax.block_until_ready(jit(lambda x: solved(x, throw=True))(-1.0))


def test_a_call_without_a_status_still_refuses_invalid_degrees():
    r0 = jit(lambda mean: jb.sir.r0(jb.sir.SIR(1.0), jb.Degrees.poisson(mean, k_max=10)))
    with pytest.raises(Exception, match="a Poisson mean must be above 0"):
        r0(0.0).block_until_ready()


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_the_theory_is_refused_after_a_fork_unless_jax_had_not_started():
    script = """
import multiprocessing, jaxbin as jb
def work():
    try:
        print(jb.drift(jb.models.SIS(0), net := jb.Degrees.regular(3),
                       jb.initial_state(net, initial=0.5, closure="mf")).density, flush=True)
    except RuntimeError as error:
        print("spawn" in str(error), flush=True)
for _ in range(2):
    child = multiprocessing.get_context("fork").Process(target=work)
    child.start(), child.join(100), child.kill()
    jb.Degrees.regular(3)
"""
    assert run_script(script).split() == ["-0.5", "True"]
