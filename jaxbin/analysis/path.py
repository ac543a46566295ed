"""The mean path, stored so that it can be read at any time."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxbin.analysis.driver import Driver, Period
from jaxbin.analysis.mean import Mean
from jaxbin.closures.methods import FEW_STATES
from jaxbin.closures.space import Variables
from jaxbin.core.compilation import compiled_quickly, on_host
from jaxbin.core.status import Status
from jaxbin.numerics.derivatives import Derivatives, Mode
from jaxbin.numerics.integration import Run, Steps, nonzero, with_steps
from jaxbin.numerics.ode import Stepper

_SMALL_PATH = 10**6
_STEPS_FOR_A_SWITCH = 12


class Path(eqx.Module):
    """The steps that a stepper took.

    Those before the `first` are not read, so that the time of a switch can mean just after it.
    """

    steps: Steps
    stepper: Stepper = eqx.field(static=True)
    first: ArrayLike = np.int32(0)

    def step_at(self, t: Array) -> Array:
        """The number of the step that holds the time t."""
        ends, _, saved = self.steps
        return jnp.maximum(((ends < t) & (jnp.arange(len(ends)) < saved - 1)).sum(), self.first)

    def at(self, t: Array) -> Variables:
        """The state at time t."""
        index, ends = self.step_at(t), jnp.asarray(self.steps.ends)
        begins = jnp.where(index > 0, ends[index - 1], 0.0)
        share = (t - begins) / nonzero(ends[index] - begins)
        values = jax.tree.map(lambda kept: jnp.asarray(kept)[index], self.steps.values)
        step = self.stepper.solver(Mode.NONE).interpolation_cls(t0=0.0, t1=1.0, **values)
        # The first steps after a switch can be shorter than the rounding of its time.
        return step.evaluate(jnp.where(jnp.abs(share) < 2, share, 0.0))


def stored_steps(max_steps: ArrayLike, switches: int, states: int) -> int:
    """How many steps of the mean path there is room for. Few sizes occur, to share programs.

    A long chain of states has fast rates, and its last ones start by a high power of the time.
    """
    steps = max(800, int(max_steps) // 250) * (1 + (states - 1) // FEW_STATES)  # type: ignore[arg-type]
    return steps + (512 << (_STEPS_FOR_A_SWITCH * switches // 512).bit_length() if switches else 0)


def mean_path(
    mean: Mean, end: ArrayLike, periods: Period | None, most: int, derivatives: Derivatives
) -> tuple[Path, Period | None, Array]:
    """The path to the time `end` in at `most` so many steps, the periods on it, and a status."""
    # Most paths are short, and room for a long one can take longer to clear than they do to solve.
    small_first = not derivatives.wanted and mean.work * most > _SMALL_PATH
    for room in (most // 8, most) if small_first else (most,):
        driver = Driver("mean", 10 * mean.work, np.int32(room), derivatives)
        run, entries = driver.follow(
            _first_run(mean, room=room), mean, (np.zeros(()), end), periods
        )
        if small_first and run.status != Status.MAX_STEPS:
            break
    assert isinstance(run.records, Steps)
    periods = periods and periods._replace(first_step=entries)
    return Path(run.records, mean.stepper), periods, on_host(run.status)


@compiled_quickly
def _first_run(mean: Mean, *, room: int) -> Run:
    return with_steps(mean.first_run(mean.start.x), mean, room)
