"""Random models, crossed with every kind of network, parameter and start, through every analysis.

A crossing is an analysis and a seed. It draws a `Case`, checks its result by a second route, and
writes the same process in other ways, which must change nothing. A new kind is one entry in a
table: `SCHEMES`, `NETWORKS`, `PARAMETERS`, `STARTS`, `CLOSURES`, `INVARIANCES` or `ANALYSES`.
"""

import contextlib
import re
import traceback
import warnings
from typing import NamedTuple

import pytest

from jaxbin.core.support import Call
from tests.campaign.crossings import checks, draw
from tests.campaign.crossings.analyses import ANALYSES
from tests.campaign.crossings.invariances import INVARIANCES
from tests.campaign.crossings.numbers import Tally
from tests.support import compilations


class Outcome(NamedTuple):
    """`faults` has a text for each step that failed, and `numbers` counts those compared."""

    faults: list[str]
    numbers: int = 0


@contextlib.contextmanager
def noting(faults, step):
    """A step that fails does not hide the next one."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            warnings.simplefilter("error", RuntimeWarning)
            warnings.filterwarnings("ignore", "numpy.ndarray size changed")  # from netCDF4
            yield
    except (Exception, pytest.fail.Exception) as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        place = f"{frame.filename.rpartition('/')[2]}:{frame.lineno}"
        faults.append(f"{step}: {type(error).__name__} at {place}: {error!s:.700}")


def run(analysis, case):
    return case.call(analysis.function, **analysis.options(case))


def twins(rng, analysis, case, stage):
    """The other ways to write the case that the analysis takes, as far as they are cheap."""
    is_theory = analysis.call not in (Call.SIMULATE, Call.MEASURE)
    found = [
        (name, twin)
        for name, invariance in INVARIANCES.items()
        if name == stage.invariance or not (invariance.compiles and is_theory)
        if is_theory or not invariance.only_in_theory
        if (twin := invariance.rewrite(rng, case)) and draw.allows(analysis, twin)
    ]
    if not analysis.traces_the_model:
        return found
    # One twin then has all the changes at once.
    names, twin = [], case
    for name, _ in found:
        changed = INVARIANCES[name].rewrite(rng, twin)
        if changed and draw.allows(analysis, changed):
            names, twin = [*names, name], changed
    return [(", ".join(names), twin)]


def cross(name, seed):
    """Run one crossing that must work."""
    analysis, (case, stage, rng) = ANALYSES[name], draw.supported(name, seed)
    tally, faults = Tally(), []
    with noting(faults, "the call"):
        result = run(analysis, case)
        expected = analysis.read(case, result)
    if not faults:
        with noting(faults, "the second route"):
            analysis.route(tally, case, result)
        with noting(faults, "adding up"):
            checks.adds_up(tally, case, result)
        with noting(faults, "printing and pickling"):
            checks.prints_and_pickles(case, analysis.options(case), result)
        with noting(faults, "plotting"):
            checks.plots(tally, case, result)
        with noting(faults, "sweeping"):
            if analysis.sweep:
                checks.sweeps(tally, case, analysis)
        for change, twin in twins(rng, analysis, case, stage):
            with noting(faults, change):
                other = run(analysis, twin)
                same_runs = change in analysis.same_runs
                found = analysis.read(twin, other)
                tally.agree("", found, expected, analysis.tolerance, same_runs)
                checks.adds_up(tally, twin, other)
                checks.prints_and_pickles(twin, {}, other)
    return Outcome([f"{name}, seed {seed} ({case}), {fault}" for fault in faults], tally.count)


def refuse(name, seed):
    """Make a request that the table refuses. It must fail for its reason, and compile nothing.

    Give None if the analysis refuses nothing.
    """
    analysis, case, faults = ANALYSES[name], draw.refused(name, seed), []
    if case is None:
        return None
    rows = draw.refusals(analysis, case)
    reasons = (".+".join(map(re.escape, re.split("{.*?}", row.reason))) for row in rows)
    with noting(faults, "refusing"):
        options = (analysis.refused_options or analysis.options)(case)
        errors = tuple(row.error for row in rows)
        with compilations() as programs, pytest.raises(errors, match="|".join(reasons)):
            case.call(analysis.function, **options)
        assert not programs, f"it first compiled {programs}"
    return Outcome([f"{name}, seed {seed} ({case}), {fault}" for fault in faults])
