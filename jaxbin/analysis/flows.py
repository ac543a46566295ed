"""The mean, and beside it the integral of each move's flux.

Late in an epidemic a day adds less to a flow than its rounding. So each flow is kept as two
numbers: the total up to the last step, and the rest. Their differences keep twice the digits.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbin.analysis.mean import Mean, WithMean
from jaxbin.analysis.start import hold
from jaxbin.closures.problem import Problem
from jaxbin.closures.rarity import digits_kept, smallest_followed
from jaxbin.closures.space import Variables
from jaxbin.core.checks import numpy_for
from jaxbin.core.flows import Flows
from jaxbin.numerics.control import Scalar, Step
from jaxbin.numerics.integration import Run, nonzero
from jaxbin.numerics.linearised import Linearised
from jaxbin.numerics.vectors import rows_of

# The total and the rest, for each node of the whole network. Without groups, all nodes are one.
Tally = Float[Array, "2 moves groups"]
Tallied = tuple[Variables, Tally]

_FLUX_ROUNDING = 100  # in units of the last digit of the shares that a flux connects


class MeanWithFlows(WithMean):
    """The equations of `Mean`, for a state that has a `Tally` too."""

    keeps_states: bool = eqx.field(static=True, default=False)

    @property
    def _mean(self) -> Mean:
        choices = (self.stepper, self.for_derivatives, self.keeps_states)
        return Mean(self.system, self.start, self.tolerance, *choices)

    def first_state(self) -> Tallied:
        """The state at time 0."""
        x = self.start.x
        return x, jnp.zeros_like(jax.eval_shape(self.integrand, x))

    def first_run(self, y: Tallied) -> Run:
        return self._run_from(y, 1)

    def integrand(self, x: Variables) -> Tally:
        """The slope of the tally. Only `tidy` adds to the total."""
        fluxes = self.system.fluxes_by_group(x)
        return jnp.stack([jnp.zeros_like(fluxes), fluxes])

    def drift(self, t: Scalar, y: Tallied) -> Tallied:
        return self.system.drift(y[0]), self.integrand(y[0])

    def error(self, step: Step) -> Scalar:
        of_mean, of_tally = (
            step._replace(y0=step.y0[part], y1=step.y1[part], estimate=step.estimate[part])
            for part in range(2)
        )
        return jnp.maximum(self._mean_error(of_mean), self._flow_error(of_tally, of_mean.y1))

    def _flow_error(self, step: Step, x: Variables) -> Scalar:
        """What a step adds to each flow keeps a few digits, though the shares may not show it."""
        system, eps = self.system, jnp.finfo(x.dtype).eps
        flips = (step.t1 - step.t0) * system.traits.rate_scale
        added = jnp.abs((step.y1 - step.y0).sum(0))
        # Where a flux jumps up from 0, no step is short enough to keep any digits.
        digits = digits_kept(self.tolerance) + self.tolerance / nonzero(flips)
        members = np.equal.outer(np.unique(system.owners), system.owners)
        shares = jnp.matmul(members, system.shares(jnp.abs(x)))
        rarer = jnp.minimum(*(rows_of(shares, ends) for ends in np.transpose(system.plain_moves)))
        rounding = _FLUX_ROUNDING * eps * flips * rarer[:, None] + eps**2 * jnp.abs(step.y1[0])
        return (jnp.abs(step.estimate[1]) / (digits * added + rounding + smallest_followed())).max()

    def tidy(self, y: Tallied) -> Tallied:
        x, (total, rest) = y
        larger = total + rest
        x = self._tidy_mean(x, dwindling=self.system.rarity.needs_floor)
        return x, jnp.stack([larger, rest - (larger - total)])

    def linearise(self, x: Variables) -> Linearised:
        return self._mean.linearise(x)

    def local_solver(self, t: Scalar, y: Tallied, h: Scalar) -> Callable[[Tallied], Tallied]:
        solve = self._mean.local_solver(t, y[0], h)
        return lambda r: (solve(r[0]), r[1])

    def observe(self, t: Scalar, y: Tallied) -> tuple[Array | None, ...]:
        x, tally = y
        held = hold(self.start, self.system.minority(x), tally, 0.0, t == 0)
        return *self._mean.observe(t, x), held


def flows_of(problem: Problem, tallies: Float[Array, "times 2 moves groups"]) -> Flows:
    """The flows of a result, from the tally at each time."""
    xp, scheme, groups = numpy_for(tallies), problem.scheme.plain, problem.groups
    tallies = tallies.swapaxes(-1, -2)
    added = xp.diff(tallies, axis=0, prepend=xp.zeros_like(tallies[:1])).sum(1)
    if not problem.closure.signed:  # only the error of a step makes it negative
        added = xp.where(added < 0, 0.0, added)
    both = xp.stack([tallies.sum(1), added], -1)
    by_group = None
    if groups is not None:
        by_group = both / (groups.sizes / groups.sizes.sum()).astype(both.dtype)[:, None, None]
    return Flows(both.sum(1), scheme.states, scheme.moves, by_group)
