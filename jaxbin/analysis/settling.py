"""The equations that lead to a steady state, and when they count as having reached it."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxbin.analysis.mean import Mean, longest_step
from jaxbin.analysis.start import Start, symmetrised
from jaxbin.closures.rarity import outside, smallest_seed
from jaxbin.closures.space import Variables
from jaxbin.closures.system import System
from jaxbin.core.checks import by_precision, float_dtype, numpy_for
from jaxbin.numerics.control import Scalar, Step
from jaxbin.numerics.integration import Run, start_run
from jaxbin.numerics.linearised import Linearised
from jaxbin.numerics.ode import ODE, Stepper


class Settling(ODE):
    """Implicit steps. Near a stable root they grow into Newton's, so the last one polishes.

    They keep close to the true path only if they are `careful`.
    """

    system: System
    start: Start
    careful: ArrayLike
    for_derivatives: bool = eqx.field(static=True, default=False)
    stepper: ClassVar[Stepper] = Stepper.ANCHORED

    @property
    def work(self) -> int:
        """The size of the largest array in one evaluation of the drift."""
        return self.system.work

    @property
    def _tolerance(self) -> Array:
        return jnp.where(self.careful, by_precision(1e-9, 1e-4), by_precision(1e-4, 1e-3))

    def first_run(self, skip: ArrayLike = False) -> Run:
        """A run from the start."""
        system, start = self.system, self.start
        first = jnp.where(self.careful, start.first_step, 0.03 / system.traits.rate_scale)
        skip |= start.status != 0
        return start_run(self, start.x, first, longest=longest_step(system), skip=skip)

    def drift(self, t: Scalar, y: Variables) -> Variables:
        return self.system.drift(y)

    def linearise(self, y: Variables) -> Linearised:
        system, empty = self.system, self.system.surface.empty
        gone = None if empty is None else system.space.touching(empty)
        return system.linearise(y)._replace(accuracy=1e-3 * self._tolerance, empty=gone)

    def tidy(self, y: Variables) -> Variables:
        return symmetrised(self.system, self.start, y)

    def error(self, step: Step) -> Scalar:
        system, tolerance = self.system, self._tolerance
        errors, before, after = (
            system.shares(jnp.abs(x)) for x in (step.estimate, step.y0, step.y1)
        )
        scale = jnp.maximum(system.minority(step.y0), system.minority(step.y1))
        # Measuring against the step itself also resolves a slow escape from a saddle.
        escape = 1e-3 * jnp.abs(step.y1 - step.y0).sum() + 1e4 * jnp.finfo(scale.dtype).eps * scale
        allowed = jnp.minimum(tolerance * scale, jnp.where(self.careful, escape, jnp.inf))
        by_state = system.rarity.error_by_state(errors, before, after, self.start.shares, tolerance)
        return jnp.maximum(errors.sum() / allowed, by_state)

    def at_rest(self, y: Variables) -> Array:
        return _at_rest(self.system, self.start, y, by_precision(1e-13, 2e-6), self.for_derivatives)


class Approach(Mean):
    """Cheap steps, until the flips cancel to within an `imbalance` as large as their error."""

    imbalance: ArrayLike = eqx.field(kw_only=True)

    @classmethod
    def of(cls, settling: Settling, stepper: Stepper) -> "Approach":
        """The steps that go before these implicit ones."""
        careful, loose = by_precision(1e-9, 1e-5), 1e-5
        xp, imbalances = numpy_for(settling.careful), (100 * careful, by_precision(0.1, 10) * loose)
        tolerance, imbalance = (
            xp.where(settling.careful, *pair).astype(float_dtype())
            for pair in ((careful, loose), imbalances)
        )
        return cls(settling.system, settling.start, tolerance, stepper, False, imbalance=imbalance)

    def at_rest(self, y: Variables) -> Array:
        return _at_rest(self.system, self.start, y, self.imbalance)


def died_out(system: System, start: Start, x: Variables, for_derivatives: bool = False) -> Array:
    """Whether one state alone is left. Near a threshold, derivatives fall decades later."""
    shares, fall = system.shares(x), by_precision(1e-18 if for_derivatives else 1e-12, 1e-5)
    negligible = fall * outside(jax.lax.stop_gradient(start.shares), shares.argmax())
    absorbing = jnp.asarray(system.traits.absorbing)[shares.argmax()]
    return system.minority(x) < jnp.where(absorbing, negligible, by_precision(1e-120, 1e-16))


def negligible_share() -> float:
    """Below this, a state that still dwindles counts as gone, unless another feeds it."""
    return by_precision(1e-9, 1e-4)


def escaped(system: System, start: Start, x: Variables) -> Array:
    """Whether a tiny seed has grown from an absorbing start, which shows that it is unstable."""
    grown = outside(system.shares(x), start.shares.argmax())
    return start.stuck & (grown > by_precision(1e12, 1e3) * smallest_seed())


def _at_rest(
    system: System, start: Start, x: Variables, imbalance: ArrayLike, for_derivatives: bool = False
) -> Array:
    """Whether the flips cancel to within `imbalance`, or have all but stopped."""
    turnover, drift = system.turnover(x), system.drift(x)
    balanced = jnp.abs(drift).sum() <= imbalance * turnover
    if system.surface.empty is not None:  # a tiny share may be on its way in, or out
        shares, changes = system.shares(jnp.abs(x)), system.shares(drift)
        steady = (
            jnp.abs(changes)
            <= by_precision(1e4, 1e2) * imbalance * system.traits.rate_scale * shares
        )
        balanced &= (steady | ((shares < negligible_share() / 100) & (changes <= 0))).all()
    scale = system.rarity.scale_of_rest(system.minority(x), start.shares)
    still = turnover <= by_precision(1e-10, 1e-5) * system.traits.rate_scale * scale
    return (
        balanced | still | died_out(system, start, x, for_derivatives) | escaped(system, start, x)
    )
