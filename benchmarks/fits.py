"""The figures of docs/fitting.md: `python -m benchmarks.fits [small] [nodes] [--size NODES]`."""

import argparse
import contextlib
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from unittest import mock

import networkx as nx
import numpy as np
import optax

import jaxbin as jb
from jaxbin.fitting import curve, fit

_OPTIMIZERS = {"SciPy": None, "lbfgs": optax.lbfgs(), "adam(0.1)": optax.adam(0.1)}


@contextlib.contextmanager
def _work() -> Iterator[Counter]:
    """The solves with derivatives and the CPU seconds: in all, and before the errors."""
    counts, begun = Counter(), time.process_time()

    def counted(program: Callable, *arguments: object) -> object:
        counts["solves"] += 1
        return program(*arguments)

    def after_search(uncertainty: Callable, *arguments: object) -> object:
        counts.update(search_solves=counts["solves"], search_seconds=time.process_time() - begun)
        return uncertainty(*arguments)

    with (
        mock.patch.object(curve, "_push", partial(counted, curve._push)),
        mock.patch.object(curve, "_pull", partial(counted, curve._pull)),
        mock.patch.object(fit, "uncertainty", partial(after_search, fit.uncertainty)),
    ):
        yield counts
    counts.update(seconds=time.process_time() - begun)


def _noisy(ts: np.ndarray, exact: np.ndarray) -> jb.Observations:
    noise = np.random.default_rng(0).normal(0, 0.002, np.shape(exact))
    name = "density" if noise.ndim == 1 else "by_group"
    return jb.Observations(ts, error=0.002, **{name: exact + noise})


def _small_fits() -> dict[str, Callable[..., fit.Fit]]:
    net, ts, sis = jb.Degrees.regular(4), np.linspace(0, 10, 41), jb.models.SIS
    endemic = _noisy(ts, jb.solve(sis(0.7, 0.8), net, ts, initial=0.05).density)
    outbreak = _noisy(ts, jb.sir.solve(jb.sir.SIR(0.15, 0.8), net, ts, initial=0.01).infected)
    return {
        "SIS, two rates": partial(
            jb.fit, sis(2.0, 0.3), net, endemic, free=["infection", "recovery"], initial=0.05
        ),
        "annealed SIR, two rates and initial": partial(
            jb.fit,
            jb.sir.SIR(0.1),
            net,
            outbreak,
            free=["beta", "recovery", "initial"],
            initial=0.03,
        ),
    }


def small() -> None:
    """The second of two fits, so that the solver is compiled."""
    for case, run in _small_fits().items():
        reference = run()
        for name, optimizer in _OPTIMIZERS.items():
            run(optimizer=optimizer)
            with _work() as work:
                found = run(optimizer=optimizer)
            gap = max(
                abs(found.values[k] - v) / found.errors[k] for k, v in reference.values.items()
            )
            print(
                f"{case}, {name}: {work['solves']} solves, {work['seconds']:.2f} s, converged "
                f"{found.converged}, {gap:.2g} errors from SciPy's values",
                flush=True,
            )


def nodes(size: int) -> None:
    """A recovery rate for each node of a 3-regular graph. The times include compiling."""
    net, ts = jb.Groups(nx.random_regular_graph(3, size, seed=0), by="node"), np.linspace(0, 3, 7)
    rates = np.random.default_rng(1).uniform(0.7, 1.4, size)
    truth, start = (jb.models.SIS(0.5, jb.PerGroup(values)) for values in (rates, np.ones(size)))
    data = _noisy(ts, jb.solve(truth, net, ts, initial=0.5).by_group)
    with _work() as work:
        found = jb.fit(start, net, data, free="recovery", initial=0.5, optimizer=optax.lbfgs())
    scores = (found.values["recovery"].values - rates) / found.errors["recovery"].values
    print(
        f"{size:,} nodes: converged {found.converged} in {found.steps} steps, "
        f"{work['search_solves']} solves and {work['search_seconds']:.0f} s; with the errors "
        f"{work['solves']} solves and {work['seconds']:.0f} s; {np.mean(np.abs(scores) < 2):.1%} "
        "of the rates are within two errors"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["small", "nodes"])
    parser.add_argument("--size", type=int, default=2000)
    given = parser.parse_args()
    warnings.filterwarnings("ignore", "The residuals are correlated")
    for case in given.cases:
        {"small": small, "nodes": partial(nodes, given.size)}[case]()
