"""The driver, which takes a run to its end, and through the periods of a schedule on the way.

Each period is an autonomous problem that starts where the last one ended. All periods run the same
compiled programs, so their number does not change the time to compile.
"""

import abc
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PyTree

from jaxbin.analysis.start import Start
from jaxbin.closures.periods import Periods
from jaxbin.closures.traits import Traits
from jaxbin.core.checks import numpy_for
from jaxbin.core.compilation import compiled, in_slices, on_host, scan
from jaxbin.numerics.derivatives import Derivatives
from jaxbin.numerics.integration import Equations, Run, Span, integrate
from jaxbin.numerics.ode import ODE


class Period(NamedTuple):
    """A time in which the rates stay the same; or, with a first axis, each such time in turn.

    Runs are `stuck` in it if they cannot yet leave a start with every node alike, and `were_stuck`
    as it began. `more` periods follow it. A path that has been stored enters it at `first_step`.
    """

    begins: Array
    ends: Array
    rates: PyTree
    traits: Traits
    stuck: Array
    were_stuck: Array
    more: Array
    first_step: Array | None = None


def periods_until(end: ArrayLike, periods: Periods | None, start: Start) -> Period | None:
    """The periods of a schedule, as a run from this start will meet them."""
    if periods is None:
        return None
    begins, ends = periods.spans(end)
    pure, shares, absorbing = on_host((start.pure, start.shares, periods.traits.absorbing))
    xp = numpy_for(begins, pure, shares, absorbing)
    frees = ~xp.asarray(absorbing)[:, shares.argmax()] & (ends > begins)
    freed = frees.cumsum()
    stuck, were_stuck = pure & (freed == 0), pure & (freed == frees)
    return Period(begins, ends, periods.rates, periods.traits, stuck, were_stuck, ends < end)


class Piecewise(ODE):
    """Equations whose rates may switch."""

    @abc.abstractmethod
    def enter(self, run: Run, period: Period) -> tuple[Run, Self]:
        """The run as a period begins, and the equations that hold in it."""

    @abc.abstractmethod
    def leave(self, run: Run, entered: Run, period: Period) -> Run:
        """The run as the period ends. `entered` is what it was at the beginning."""


class Driver(NamedTuple):
    """Its progress bar has this `name`. A step computes about `work` values."""

    name: str
    work: float
    max_steps: ArrayLike
    derivatives: Derivatives

    def advance(self, run: Run, equations: Equations, span: Span | None) -> Run:
        """Go on to the end of the span, or without one to rest."""
        arguments = (equations, span, self.max_steps)
        return in_slices(
            self.name, self.work, _advance, run, *arguments, derivatives=self.derivatives
        )

    def follow(
        self, run: Run, equations: Piecewise, span: Span, periods: Period | None
    ) -> tuple[Run, Int[Array, " periods"] | None]:
        """`advance`, but through the periods, if the span has any.

        It also returns how many records had been saved as each began.
        """
        if periods is None:
            return self.advance(run, equations, span), None

        def visit(run: Run, period: Period) -> tuple[Run, Array | None]:
            records, saved = run.records, run.records and run.records.saved
            entered, current = equations.enter(run._replace(records=None), period)
            entered = entered._replace(records=records)
            run = self.advance(entered, current, (period.begins, period.ends))
            return current.leave(run, entered, period), saved

        return scan(visit, run, periods, equations, "periods")


def continued(fresh: Run, earlier: Run, skip: ArrayLike = False) -> Run:
    """A fresh run, with the count of steps and any failure of an earlier one."""
    running = fresh.running & (earlier.status == 0) & ~jax.numpy.asarray(skip)
    control = fresh.control._replace(steps=earlier.steps, running=running, status=earlier.status)
    return fresh._replace(control=control)


@compiled
def _advance(
    run: Run,
    until: np.int32,
    equations: Equations,
    span: Span | None,
    max_steps: ArrayLike,
    *,
    derivatives: Derivatives,
) -> Run:
    return integrate(run, equations, span, max_steps, derivatives, until)
