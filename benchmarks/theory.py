"""The theory's speed once compiled, each case beside its peer and checked against it."""

import functools

import diffrax
import jax
import numpy as np
import scipy.linalg

import jaxbin as jb
from benchmarks.case import Row, Skipped, best_times
from benchmarks.process import first_call
from benchmarks.simulation import random_matrix
from jaxbin.closures.posing import make_problem
from jaxbin.core.support import Call

ENDEMIC = jb.models.SIS(0.4, spontaneous=0.01)
TS = np.linspace(0, 20, 101)


def broad(k_max: int) -> jb.Degrees:
    return jb.Degrees.power_law(2.5, 2, k_max)


def first_solve(model: str) -> float:
    setup = "net, ts = jb.Degrees.power_law(2.5, 2, 20), np.linspace(0, 20, 101)"
    return first_call(f"jb.solve(jb.models.{model}(0.4), net, ts, initial=0.05).density", setup)


def solve_against_eon() -> Row:
    try:
        import EoN
    except ImportError as error:
        raise Skipped("EoN is not installed") from error
    network, model = broad(20), jb.models.SIS(0.4)
    start = jb.initial_state(network, initial=0.05)
    # EoN indexes its compartments by the numbers of susceptible and of infected neighbours.
    tables = np.zeros((2, 21, 21))
    for state in range(2):
        for k in network.degrees:
            q = np.arange(k + 1)
            tables[state, k - q, q] = start.compartments(state, k)

    def ours() -> jax.Array:
        return jb.solve(model, network, TS, initial=0.05, tolerance=1e-8).density

    (warm, density), (theirs, (_, _, infected)) = best_times(
        ours,
        lambda: EoN.SIS_effective_degree(*tables, 0.4, 1.0, tmax=TS[-1], tcount=len(TS)),
        repeats=50,
        rounds=2,
    )
    np.testing.assert_allclose(density, infected, atol=1e-6)
    case, peer = "`solve`, SIS, degrees 2 to 20", "EoN `SIS_effective_degree`"
    return Row(case, peer, warm, theirs, 2000, first_solve("SIS"))


def integrator_against_diffrax() -> Row:
    """What our controller and the rest of `solve` cost, at the same error in the density."""
    network, model = broad(20), jb.models.SIS(0.4)
    exact = jb.solve(model, network, TS, initial=0.05, tolerance=1e-13).density
    system = make_problem(Call.SOLVE, model, network, "ame").laid_out(padded=False).system()
    start = system.space.seeded(np.array([0.95, 0.05]))

    @jax.jit
    def theirs(tolerance: float) -> jax.Array:
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, x, _: system.drift(x)),
            diffrax.Tsit5(),
            *(0.0, TS[-1], None, start),
            saveat=diffrax.SaveAt(ts=TS, fn=lambda t, x, _: system.density(x)),
            stepsize_controller=diffrax.PIDController(tolerance, tolerance / 100),
        ).ys

    @jax.jit
    def ours(initial: float) -> jax.Array:
        return jb.solve(model, network, TS, initial=initial).density

    error = np.abs(ours(0.05) - exact).max()
    loosest = next(t for t in np.logspace(-4, -12, 17) if np.abs(theirs(t) - exact).max() <= error)
    (a, _), (b, _) = best_times(lambda: ours(0.05), lambda: theirs(loosest), repeats=1, rounds=50)
    return Row("`solve` under `jit`, degrees 2 to 20", "a bare `diffeqsolve`", a, b, 1)


def susceptibility_in_time() -> list[Row]:
    """The targets are 100 and 60 calls of `solve`."""
    rows, ts = [], np.linspace(0, 20, 21)
    for k_max, calls in ((20, 100), (50, 60)):
        problem = (jb.models.SIS(0.4), broad(k_max), ts)
        (one, mean), (ours, result) = best_times(
            functools.partial(jb.solve, *problem, initial=0.05),
            functools.partial(jb.fluctuations, *problem, initial=0.05, corrections=False),
            repeats=5,
            rounds=4,
        )
        np.testing.assert_allclose(result.density, mean.density, atol=1e-6)
        case = f"susceptibility at 21 times, degrees 2 to {k_max}"
        rows.append(Row(case, f"{calls} calls of `solve`", ours, calls * one, 1))
    return rows


def one_kind_of_mixing() -> Row:
    """Why `Degrees` have a drift of their own: that of `Groups` could serve, at this cost."""
    graph = random_matrix(broad(20), 10**5)
    networks = jb.Degrees.from_graph(graph), jb.Groups(graph, by="degree")
    calls = (functools.partial(jb.solve, ENDEMIC, net, TS, initial=0.05) for net in networks)
    (ours, mixed), (theirs, grouped) = best_times(*calls, repeats=2, rounds=5)
    np.testing.assert_allclose(mixed.density, grouped.density, atol=3e-3)
    return Row("`solve` on `Degrees`, 2 to 20", "the same as `Groups` by degree", ours, theirs, 1.1)


def stiff_solve() -> Row:
    def run(solver: str) -> jax.Array:
        return jb.solve(jb.models.SIS(0.4), broad(200), TS, initial=0.05, solver=solver).density

    (ours, implicit), (theirs, explicit) = best_times(
        lambda: run("auto"), lambda: run("explicit"), repeats=1, rounds=3
    )
    np.testing.assert_allclose(implicit, explicit, atol=1e-7)
    return Row("`solve`, degrees 2 to 200", "the explicit solver", ours, theirs, 5)


def fluctuations_against_scipy() -> Row:
    network = broad(50)
    result = jb.fluctuations(ENDEMIC, network, initial=0.3)
    jacobian = np.asarray(jb.jacobian(ENDEMIC, network, result.state))
    noise = np.asarray(jb.noise_matrix(ENDEMIC, network, result.state))
    # SciPy needs a regular matrix. A shift this small moves the answer by about as much.
    shifted = 1e-7 * np.eye(len(noise)) - jacobian
    (ours, _), (theirs, covariance) = best_times(
        lambda: jb.fluctuations(ENDEMIC, network, initial=0.3),
        lambda: scipy.linalg.solve_continuous_lyapunov(shifted, noise),
        repeats=20,
    )
    half = len(noise) // 2
    np.testing.assert_allclose(result.susceptibility, covariance[half:, half:].sum(), rtol=1e-5)
    first = first_call(
        "jb.fluctuations(jb.models.SIS(0.4, spontaneous=0.01), net, initial=0.3).density",
        "net = jb.Degrees.power_law(2.5, 2, 50)",
    )
    case, peer = "stationary `fluctuations`, degrees 2 to 50", "SciPy's Lyapunov solver"
    return Row(case, peer, ours, theirs, 1000, first)


def gradient_in_all_probabilities() -> Row:
    network = broad(50)

    def susceptibility(weights: jax.Array) -> jax.Array:
        degrees = jb.Degrees(network.degrees, weights)
        return jb.fluctuations(ENDEMIC, degrees, initial=0.3).susceptibility

    weights, value, gradient = (
        network.probabilities,
        jax.jit(susceptibility),
        jax.jit(jax.grad(susceptibility)),
    )
    (ours, slopes), (theirs, _) = best_times(
        lambda: gradient(weights), lambda: value(weights), repeats=1, rounds=20
    )
    change = 1e-5 * weights * np.cos(network.degrees)
    np.testing.assert_allclose(
        2 * slopes @ change, value(weights + change) - value(weights - change), rtol=1e-4
    )
    return Row("gradient of the susceptibility in 49 P_k", "the value alone", ours, theirs, 1 / 5)


def langevin_steps() -> Row:
    def cost(k_max: int) -> float:
        network = broad(k_max)
        options = {"initial": 0.3, "size": 1e9, "runs": 4, "seed": 0, "dt": 1e-4}
        calls = (
            lambda end=end: jb.langevin(ENDEMIC, network, [end], **options) for end in (0.01, 0.06)
        )
        (short, _), (long, _) = best_times(*calls, repeats=1, rounds=3)
        return (long - short) / (2 * (network.degrees + 1).sum())

    # A cost linear in M makes this ratio 1. A quadratic one would make it 1/15.
    small, large = cost(50), cost(200)
    return Row(
        "`langevin` step per compartment, M = 40,596",
        "the same, M = 2,646",
        large / 2000,
        small / 2000,
        1 / 1.5,
    )


CASES = [
    one_kind_of_mixing,
    solve_against_eon,
    integrator_against_diffrax,
    susceptibility_in_time,
    stiff_solve,
    fluctuations_against_scipy,
    gradient_in_all_probabilities,
    langevin_steps,
]
