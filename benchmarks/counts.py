"""The figures of docs/cases.md: `python -m benchmarks.counts [cost] [coverage] [school]`."""

import argparse
import functools
import time
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

import jaxbin as jb

# Boys in bed with influenza at a school of 763 (British Medical Journal, 4 March 1978).
IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
SEIR, NET = jb.models.SEIR(0.15, 0.4, 0.25), jb.Degrees.regular(6)
_DATA_SETS, _DAYS, _FITTED_DAYS = 100, np.arange(1.0, 71), 50


def _least_cpu_times(*functions: Callable[[], object], rounds: int = 20) -> list[float]:
    times = np.empty((rounds, len(functions)))
    for place in np.ndindex(times.shape):
        begun = time.process_time()
        jax.block_until_ready(functions[place[1]]())
        times[place] = time.process_time() - begun
    return list(times.min(0))


def _cost(closure: str, delay: jb.Duration | None) -> list[float]:
    days, given = np.arange(1.0, 101), np.array([0.15, 1e-3, 0.3, 10])
    flows = jb.solve(SEIR, NET, days, initial=1e-3, closure=closure, flows=True).flows
    seen = np.random.default_rng(0).poisson(15_000 * flows.by_interval["E", "I"])
    cases = jb.Counts(days, seen, of=("E", "I"), population=50_000, delay=delay)

    def solved(x: jax.Array) -> jax.Array:
        return jb.solve(
            SEIR.replace(infection=x[0]), NET, days, initial=x[1], closure=closure
        ).density

    def likelihood(x: jax.Array) -> jax.Array:
        model, data = SEIR.replace(infection=x[0]), cases.replace(reported=x[2], dispersion=x[3])
        return jb.log_likelihood(model, NET, data, initial=x[1], closure=closure, throw=False)

    forward = jax.jacfwd(lambda x: (likelihood(x),) * 2, has_aux=True)
    functions = (solved, *map(jax.jit, (solved, jax.value_and_grad(likelihood), forward)))
    return _least_cpu_times(*(functools.partial(function, given) for function in functions))


def cost() -> None:
    """A jitted value and gradient for 100 daily counts, beside a solve at those times."""
    late = jb.Duration.gamma(4, 2)
    for closure, delay in [("ame", None), ("pa", None), ("mf", None), ("ame", late)]:
        plain, jitted, *ours = _cost(closure, delay)
        for mode, seconds in zip(("reverse", "forward"), ours, strict=True):
            print(
                f"{closure}, delay {delay}, {mode} mode: {1e3 * seconds:.1f} ms, which is "
                f"{seconds / plain:.1f} solves or {seconds / jitted:.1f} jitted ones",
                flush=True,
            )


class Setting(NamedTuple):
    """How an outbreak is made, counted and fitted."""

    size: int
    seeds: int
    reported: float
    dispersion: float | None = None
    delay: jb.Duration | None = None
    frees_initial: bool = True


class Coverage(NamedTuple):
    """How many fits hold each truth within two errors, and how many warn that they may not.

    `band` is the share of later counts in their 95% band.
    """

    held: dict[str, int]
    band: float
    warned: int
    converged: int


@functools.cache
def _outbreaks(size: int, seeds: int) -> np.ndarray:
    """The daily onsets in exact runs, without those that die out at once."""
    options = {"initial": seeds / size, "size": size, "runs": 130 if seeds < 20 else 100, "seed": 0}
    runs = jb.simulate(SEIR, NET, np.arange(0.25, _DAYS[-1] + 0.1, 0.25), flows=True, **options)
    onsets = np.round(size * runs.flows.by_interval["E", "I"]).astype(int)
    return onsets[onsets.sum(1) > size / 5][:_DATA_SETS]


def _data_sets(setting: Setting) -> Iterator[np.ndarray]:
    """Each onset is reported late or never, with a chance that may vary from day to day."""
    rng, delay = np.random.default_rng(1), setting.delay
    for onsets in _outbreaks(setting.size, setting.seeds):
        times = (np.repeat(np.arange(onsets.size), onsets) + rng.random(onsets.sum())) / 4
        if delay is not None:
            times += rng.gamma((delay.mean / delay.sd) ** 2, delay.sd**2 / delay.mean, times.size)
        chance = np.full(_DAYS.size, setting.reported)
        if setting.dispersion is not None:
            chance *= rng.gamma(setting.dispersion, 1 / setting.dispersion, _DAYS.size)
        yield rng.binomial(np.histogram(times, np.append(0, _DAYS))[0], np.minimum(chance, 1))


def coverage_of(setting: Setting) -> Coverage:
    """Fit the first 50 days of each data set, from a wrong start, and forecast the next 20."""
    truth = {"infection": SEIR.infection, "reported": setting.reported}
    truth |= {"dispersion": setting.dispersion} if setting.dispersion else {}
    free, initial = [*truth, *["initial"] * setting.frees_initial], setting.seeds / setting.size
    options = {"of": ("E", "I"), "population": setting.size, "delay": setting.delay}
    options |= {"reported": 0.5, "dispersion": setting.dispersion and 3, "cumulative": False}
    held, inside, warned, converged = dict.fromkeys(truth, 0), [], 0, 0
    for seen in _data_sets(setting):
        early, later = np.split(seen, [_FITTED_DAYS])
        cases = jb.Counts(_DAYS[:_FITTED_DAYS], early, **options)
        with warnings.catch_warnings(record=True, action="always") as caught:
            start = SEIR.replace(infection=0.2)
            fit = jb.fit(start, NET, cases, free=free, initial=initial, closure="pa")
            forecast = fit.predict(_DAYS[_FITTED_DAYS:])
        for name, value in truth.items():
            held[name] += bool(abs(fit.values[name] - value) < 2 * fit.errors[name])
        inside.append((forecast.low <= later) & (later <= forecast.high))
        warned += any("chance of the outbreak itself" in str(each.message) for each in caught)
        converged += fit.converged
    return Coverage(held, float(np.mean(inside)), warned, converged)


SETTINGS = (
    Setting(50_000, 100, 0.05),
    Setting(50_000, 100, 0.2, 10),
    Setting(50_000, 100, 0.2, 10, jb.Duration.gamma(4, 2)),
    Setting(1000, 10, 0.8),
    Setting(1000, 10, 0.2, 10, frees_initial=False),
)


def coverage() -> None:
    """The pair approximation is exact for this model on an infinite network."""
    for setting in SETTINGS:
        print(setting, coverage_of(setting), flush=True)


def school_posterior() -> dict[str, np.ndarray]:
    """Draws by NumPyro's NUTS. `excess` is 1/dispersion."""
    import numpyro
    from numpyro import distributions as dist
    from numpyro.infer import MCMC, NUTS

    cases, pairs = jb.Counts(range(1, 15), IN_BED, of="I", population=763), jb.Degrees.regular(1)

    def model() -> None:
        infection = numpyro.sample("infection", dist.TruncatedNormal(2, 1, low=0))
        recovery = numpyro.sample("recovery", dist.TruncatedNormal(0.4, 0.5, low=0))
        data = cases.replace(dispersion=1 / numpyro.sample("excess", dist.Exponential(5)))
        sir, options = jb.models.SIR(infection, recovery), {"closure": "mf", "throw": False}
        numpyro.factor("cases", jb.log_likelihood(sir, pairs, data, initial=1 / 763, **options))

    chain = MCMC(NUTS(model), num_warmup=300, num_samples=1500, progress_bar=False)
    chain.run(jax.random.key(0))
    return jax.tree.map(np.asarray, chain.get_samples())


def school() -> None:
    begun = time.process_time()
    for name, draws in school_posterior().items():
        print(f"{name}: {draws.mean():.4f} ± {draws.std():.4f}")
    print(f"{time.process_time() - begun:.0f} s of CPU time, compiling included")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cost, coverage, school)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    for name in parser.parse_args().parts or parts:
        parts[name]()
