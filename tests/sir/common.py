"""The systems that the SIR tests share, so that each compiles once."""

import numpy as np

import jaxbin as jb
from jaxbin import sir

NET = jb.Degrees.power_law(2.5, 1, 10)
MODEL = sir.SIR(0.4745076)  # θ* = 0.7
CUT = 0.378422 / 4
FIGURE_2 = sir.SIR(0.3159342096)
TS = np.array([0, 3, 10, 1e7])
DIFFUSIONS = ("full", "partial", "reduced", "semi-deterministic")


def heavy(k_max):
    return jb.Degrees.power_law(2.5, 1, k_max)


def model_of(case):
    return sir.SIR(case["infection"], case["recovery"])


def outbreaks(sizes, cut):
    """The minor share, and the mean and spread of the rest, each with its standard error."""
    major = np.asarray(sizes[sizes > cut])
    share, squares = 1 - major.size / sizes.size, (major - major.mean()) ** 2
    return {
        "minor_share": (share, np.sqrt(share * (1 - share) / sizes.size)),
        "major_mean": (major.mean(), major.std() / np.sqrt(major.size)),
        "major_sd": (major.std(), squares.std() / (2 * major.std() * np.sqrt(major.size))),
    }


def assert_within_errors(measured, expected, error=0.0):
    value, own_error = measured
    assert abs(value - expected) <= 4 * np.hypot(own_error, error)


def with_cases_among_them(state, size):
    """A population of whole people whose susceptibles and cases are those of a state."""
    counts = np.rint(size * np.asarray(state.susceptible + state.infected))
    counts[0] += size - counts.sum()
    return jb.Degrees(NET.degrees, counts)
