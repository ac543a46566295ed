"""An outbreak that the tests share, and its mean by an independent solver."""

import numpy as np
from scipy.integrate import solve_ivp

import jaxbin as jb

PAIRS = jb.Degrees.regular(1)
DAYS = np.arange(1.0, 31)
SIR = jb.models.SIR(0.8, 0.3)
PEOPLE, SEEDS = 100_000, 1e-3
# Under "mf" on pairs this is the textbook's SIR.
OPTIONS = {"initial": SEEDS, "closure": "mf"}


def course(infection=0.8, recovery=0.3, initial=SEEDS, end=60):
    """t ↦ (S, I), by SciPy."""

    def drift(t, y):
        return [-infection * y[0] * y[1], (infection * y[0] - recovery) * y[1]]

    options = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-16, "dense_output": True}
    return solve_ivp(drift, (0, end), [1 - initial, initial], **options).sol


def new_cases(ts=DAYS, **parameters):
    return -np.diff(course(**parameters)(np.append(0, ts))[0])


def drawn(means, dispersion=None, seed=0):
    rng = np.random.default_rng(seed)
    if dispersion is None:
        return rng.poisson(means)
    return rng.negative_binomial(dispersion, dispersion / (dispersion + means))


def counts_of(values, ts=DAYS, **options):
    return jb.Counts(ts, values, **{"of": ("S", "I"), "population": PEOPLE} | options)
