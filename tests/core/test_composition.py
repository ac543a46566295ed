"""jaxbin inside other libraries' transformations, on several devices, and in both precisions."""

import diffrax
import jax
import numpy as np
import optimistix as optx
import pytest

import jaxbin as jb
from jaxbin.core.versions import enable_x64
from jaxbin.models import SIS
from tests.support import CUBIC, QUARTIC, jit, run_script

TWO_DEVICES = {
    "XLA_FLAGS": "--xla_force_host_platform_device_count=2 --xla_backend_optimization_level=0"
}
ON_DEVICES = """
import jax, numpy as np, pytest, jaxbin as jb
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
def f(x):
    model, net = jb.models.SIS(0.0, x), jb.Degrees.regular(4)
    return jb.solve(model, net, [1.0], initial=0.5, closure="mf", max_steps=200).density[0]
xs = np.array([1.0, 2.0])
"""


def decayed(recovery):
    """exp(−recovery)/2."""
    return jb.solve(SIS(0.0, recovery), QUARTIC, [1.0], initial=0.5, closure="mf").density[0]


def test_both_modes_work_where_solve_cannot_see_which_is_meant():
    hidden, xs = jax.jit(decayed), np.array([1.0, 2.0])
    for mode in (jax.jacfwd, jax.jacrev):
        slopes = jit(mode(lambda xs: jax.lax.map(hidden, xs)))(xs)
        np.testing.assert_allclose(slopes, np.diag(-np.exp(-xs) / 2), atol=1e-8)


@pytest.mark.slow
def test_so_do_batches_and_second_derivatives():
    hidden, xs = jax.jit(decayed), np.array([1.0, 2.0])
    np.testing.assert_allclose(jit(jax.vmap(jax.grad(hidden)))(xs), -np.exp(-xs) / 2, rtol=1e-6)
    batch = jax.vmap(jax.linearize(hidden, 1.0)[1])(xs)
    np.testing.assert_allclose(batch, -xs * np.exp(-1) / 2, rtol=1e-6)
    assert jit(jax.jacfwd(jax.jacfwd(hidden)))(1.0) == pytest.approx(np.exp(-1) / 2, rel=1e-5)


@pytest.mark.parametrize(
    ("search", "solver"),
    [
        (optx.least_squares, optx.LevenbergMarquardt(1e-8, 1e-8)),
        pytest.param(optx.root_find, optx.Newton(1e-8, 1e-8), marks=pytest.mark.slow),
    ],
)
def test_optimistix_with_its_defaults(search, solver):
    found = search(lambda x, _: decayed(x) - 0.1, solver, np.array(1.0)).value
    assert found == pytest.approx(np.log(5), rel=1e-6)


def test_meshes_work_or_name_the_way():
    script = """
auto = jax.make_mesh((2,), ("i",), axis_types=(AxisType.Auto,))
explicit = jax.make_mesh((2,), ("i",), axis_types=(AxisType.Explicit,))
def mapped(f, **options):
    return jax.shard_map(jax.vmap(f), mesh=auto, in_specs=P("i"), out_specs=P("i"), **options)
def on(mesh):
    return jax.device_put(xs, NamedSharding(mesh, P("i")))
with pytest.raises(TypeError, match="check_vma=False"):
    jax.eval_shape(mapped(f), xs)
for function in (f, jax.jit(f)):
    with pytest.raises(TypeError, match="AxisType.Auto"):
        jax.eval_shape(jax.vmap(function), on(explicit))
np.testing.assert_allclose(jax.jit(jax.vmap(f))(on(auto)), np.exp(-xs) / 2, rtol=1e-6)
slopes = jax.jit(mapped(jax.grad(f), check_vma=False))(xs)
np.testing.assert_allclose(slopes, -np.exp(-xs) / 2, rtol=1e-6)
for device in jax.devices():
    with jax.default_device(device):
        assert f(1.0).devices() == {device}
"""
    run_script(ON_DEVICES + script, **TWO_DEVICES)


@pytest.mark.slow
def test_numpyro_runs_its_chains_in_parallel():
    script = """
import numpyro
def model():
    x = numpyro.sample("x", numpyro.distributions.LogNormal(0, 1))
    numpyro.sample("y", numpyro.distributions.Normal(f(x), 0.005), obs=0.1)
mcmc = numpyro.infer.MCMC(
    numpyro.infer.NUTS(model), num_warmup=100, num_samples=100, num_chains=2, progress_bar=False
)
mcmc.run(jax.random.key(0))
assert mcmc.chain_method == "parallel"
np.testing.assert_allclose(mcmc.get_samples(True)["x"].mean(1), np.log(5), atol=0.05)
"""
    run_script(
        ON_DEVICES.replace("max_steps=200", "max_steps=200, throw=False") + script, **TWO_DEVICES
    )


@pytest.mark.parametrize("solver", ["explicit", pytest.param("implicit", marks=pytest.mark.slow)])
def test_one_process_may_switch_its_precision(solver):
    for double in (True, False, True):
        with enable_x64(double):
            found = jb.solve(SIS(0.7), QUARTIC, [10], initial=0.05, closure="mf", solver=solver)
        assert found.density.dtype == (np.float64 if double else np.float32)
        assert found.density[0] == pytest.approx(0.642857, abs=1e-5)


@pytest.mark.parametrize(
    "call",
    [
        lambda: jb.solve(SIS(1.0), CUBIC, [1.0], initial=0.3),
        lambda: jb.steady_state(SIS(1.0), CUBIC, initial=0.3),
        lambda: jb.fluctuations(SIS(1.0), CUBIC, [1.0], initial=0.3),
        lambda: jb.langevin(SIS(1.0), CUBIC, [1.0], initial=0.3, size=100, seed=0),
    ],
    ids=["solve", "steady_state", "fluctuations", "langevin"],
)
def test_diffrax_integrates(call, monkeypatch):
    def refuse(terms, solver, **_):
        raise InterruptedError(isinstance(solver, diffrax.AbstractSolver))

    monkeypatch.setattr(diffrax, "diffeqsolve", refuse)
    with jax.disable_jit(), pytest.raises(InterruptedError, match="True"):
        call()
