"""The numbers in a result, under names that do not depend on how its case was written."""

from typing import NamedTuple

import numpy as np

from tests.campaign.crossings.networks import NODES

ROUNDING = 1e-11
# The solvers allow 1e-8 in a step, and two ways to write a case may take different steps.
SOLVER = 2e-6
# The whole campaign makes some 100,000 statistical comparisons.
STANDARD_ERRORS = 5.5


class Quantity(NamedTuple):
    value: np.ndarray
    error: np.ndarray | float = 0.0


class Tally:
    """Compares numbers, and counts them."""

    def __init__(self):
        self.count = 0

    def close(self, what, found, expected, tolerance=ROUNDING, error=0.0):
        found, expected = np.asarray(found, float), np.asarray(expected, float)
        assert found.shape == expected.shape, f"{what}: {found} for {expected}"
        assert found.size, f"{what}: nothing to compare"
        allowed = tolerance * np.maximum(1, abs(expected)) + STANDARD_ERRORS * error
        # A run that has not ended has the end time inf, which only inf is close to.
        is_finite = np.isfinite(expected)
        miss = abs(found - np.where(is_finite, expected, 0))
        with np.printoptions(precision=9, linewidth=200):
            assert np.all(np.where(is_finite, miss <= allowed, found == expected)), (
                f"{what}: {found.ravel()} for {expected.ravel()}, within {allowed.max():.2g}"
            )
        self.count += found.size

    def agree(self, what, found, expected, tolerance, same_runs=False):
        """Compare the quantities that both have."""
        shared = [name for name in found if name in expected]
        assert shared, f"{what}: nothing to compare"
        for name in shared:
            error = 0.0 if same_runs else np.hypot(found[name].error, expected[name].error)
            self.close(f"{what}, {name}", found[name].value, expected[name].value, tolerance, error)


def shares_of(case, result):
    """The shares of the scheme's states, along the first axis."""
    return np.array([result.shares[case.state_name(state)] for state in range(case.scheme.size)])


def by_group_of(case, values):
    return np.asarray(values)[..., case.group_places]


def of_theory(case, result):
    found = {"shares": shares_of(case, result), "active_links": result.active_links}
    if case.groups:
        found[f"by_group of {case.shown}"] = by_group_of(case, result.by_group)
    for name, value in result.quantities().items():
        if name in ("susceptibility", "density_correction"):
            found[f"{name} of {case.shown}"] = value
        elif name in ("active_links_variance", "active_links_correction"):
            found[name] = value
    if "susceptibility" in result.quantities() and case.scheme.size == 2 and case.shown < 2:
        found["susceptibility of either"] = result.susceptibility
    return {name: Quantity(np.asarray(value)) for name, value in found.items()}


def mean_of(runs, size, axis=0):
    """The error allows for a rare move of one node that none of the runs has seen."""
    runs = np.asarray(runs)
    count = runs.shape[axis]
    return Quantity(runs.mean(axis), np.sqrt((runs.var(axis) + 4 / size**2 / count) / count))


def of_runs(case, result):
    shares, size = shares_of(case, result), float(result.size)
    deviations = shares - shares.mean(1, keepdims=True)
    found = {
        "shares": mean_of(shares, size, 1),
        "variances": mean_of(size * deviations**2, np.sqrt(size) if size < 1e3 else np.inf, 1),
        "active_links": mean_of(result.active_links, size),
    }
    if case.groups and getattr(result, "states", None) is not None:
        runs = by_group_of(case, result.states.by_group)
        found[f"by_group of {case.shown}"] = mean_of(runs, size / NODES)
    elif case.groups:
        mean, count = by_group_of(case, result.by_group), shares.shape[1]
        error = np.sqrt((mean * (1 - mean) + 4 / count) / count)  # the most that a share can have
        found[f"by_group of {case.shown}"] = Quantity(mean, error)
    return found


def of_measurement(case, result):
    states = map(case.state_name, range(case.scheme.size))
    errors = [result.shares_error[state] for state in states]
    found = {
        "shares": Quantity(shares_of(case, result), np.array(errors)),
        "active_links": Quantity(result.active_links, result.active_links_error),
        f"susceptibility of {case.shown}": Quantity(
            result.susceptibility, result.susceptibility_error
        ),
    }
    if case.groups:
        values = (by_group_of(case, each) for each in (result.by_group, result.by_group_error))
        found[f"by_group of {case.shown}"] = Quantity(*values)
    return found
