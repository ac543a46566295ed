"""A user's options for following time, and the one choice of a stepper."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike

from jaxbin.closures.periods import Periods
from jaxbin.closures.problem import Problem
from jaxbin.closures.system import System
from jaxbin.core import checks
from jaxbin.core.compilation import ALL_STEPS, on_host, without_derivatives
from jaxbin.core.status import Status, failure
from jaxbin.numerics.integration import Times
from jaxbin.numerics.ode import Stepper

# In units of the fastest relaxation. An explicit step is stable for about five of those.
_LONG_TIME = 2e5
_USUAL_RATE_SCALE = 2.0


class StepLimits(NamedTuple):
    """A user's bounds on the error and on the number of steps."""

    tolerance: Array | np.ndarray
    max_steps: np.int32


def as_max_steps(max_steps: int | None, default: int) -> np.int32:
    """A user's `max_steps`, checked."""
    steps = checks.integer("max_steps", default if max_steps is None else max_steps, 1)
    return np.int32(min(steps, int(ALL_STEPS)))


def as_limits(tolerance: float | None, max_steps: int | None) -> StepLimits:
    """Check the options, and fill in the defaults for the precision in use."""
    tolerance = checks.by_precision(1e-8, 1e-5) if tolerance is None else tolerance
    checked = checks.number("tolerance", tolerance, checks.by_precision(1e-14, 1e-6), 0.1)
    return StepLimits(checked, as_max_steps(max_steps, 200_000))


class Course(NamedTuple):
    """A problem in time, laid out for its `stepper`. `length` is in its shortest time scales."""

    problem: Problem
    system: System
    periods: Periods | None
    stepper: Stepper
    length: float

    def taking(self, stepper: Stepper) -> "Course":
        """The same course with another stepper."""
        packed = stepper is not Stepper.EXPLICIT
        if packed == self.problem.packed:
            return self._replace(stepper=stepper)
        problem = self.problem.laid_out(packed=packed)
        return Course(problem, *problem.in_time(), stepper, self.length)


def plan_course(problem: Problem, solver: str, end: ArrayLike) -> Course:
    """Choose the stepper for a user's `solver`.

    Hubs make the equations stiff. So does a long time, in most of which next to nothing happens.
    """
    solver, methods = (
        checks.choice("solver", solver, ("auto", "explicit", "implicit")),
        problem.methods,
    )
    has_hubs = problem.largest_degree > methods.stiff_degree
    stiff = solver == "implicit" or (solver == "auto" and has_hubs)
    problem = problem.laid_out(packed=stiff)
    system, periods = problem.in_time()
    length = (1 + problem.largest_degree) * _flips_until(end, system, periods)
    course = Course(problem, system, periods, methods.stiff if stiff else Stepper.EXPLICIT, length)
    may_be_implicit = stiff or (solver == "auto" and methods.takes_long_steps)
    return course.taking(Stepper.ANCHORED) if may_be_implicit and length > _LONG_TIME else course


def _flips_until(end: ArrayLike, system: System, periods: Periods | None) -> float:
    """About how often a node flips by the time `end`, as far as `jit` or `vmap` lets us know."""
    end, scales = without_derivatives((end, (periods or system).traits.rate_scale))
    if checks.is_traced(end):
        return math.nan
    spans = without_derivatives(periods.spans(end)) if periods else (0.0, end)
    if checks.is_traced((spans, scales)):
        return _USUAL_RATE_SCALE * float(end)  # type: ignore[arg-type]
    (begins, ends), scales = on_host((spans, scales))
    return float(np.sum((ends - begins) * scales))


def padded_times(ts: Array, problem: Problem, values: float = 2) -> Times:
    """Times padded to a power of two, and to more where the `values` kept for each are few."""
    size = len(ts)
    if problem.padded and not checks.is_traced(ts):
        least = 512 if values <= 256 else 32 if values <= 100_000 else 1
        size = max(least, 1 << (size - 1).bit_length()) if size * values < 2**24 else size
        return Times(np.append(ts, np.full(size - len(ts), ts[-1])), np.int32(len(ts)))
    return Times(ts, np.int32(size))


def range_status(shares: Array, observed: Array, slack: float = 1e-3) -> Array:
    """A share of nodes or of links outside [0, 1] means that the closure has broken down."""
    nodes, links = (checks.in_range(x, -slack, 1 + slack) for x in (shares, observed[..., 1]))
    return failure(~(nodes.all() & links.all()), Status.DIVERGED)
