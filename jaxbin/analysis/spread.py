"""What `fluctuations` returns."""

import equinox as eqx
from jaxtyping import Array, Float, Int

from jaxbin.closures.state import State
from jaxbin.core.result import ResultByState

_NO_CORRECTIONS = (
    "The 1/N corrections were not computed. In time, and on Groups, they need the dense "
    "covariance, which is left out for more than 400 variables: pass corrections=True, or choose a "
    "smaller closure. They exist for two states only."
)


def _there(value: Array | None, message: str) -> Array:
    if value is None:
        raise AttributeError(message)
    return value


class Fluctuations(ResultByState):
    """The mean and the leading finite-size effects, at the times `ts` or in the stationary state.

    For N nodes an observable has mean `value + correction/N`. `susceptibility` is N times the
    variance of the density, and `active_links_variance` N times that of the active links.
    """

    ts: Float[Array, " times"] | None
    density: Float[Array, "*times"]
    susceptibility: Float[Array, "*times"]
    _density_correction: Float[Array, "*times"] | None
    active_links: Float[Array, "*times"]
    active_links_variance: Float[Array, "*times"]
    _active_links_correction: Float[Array, "*times"] | None
    state: State
    status: Int[Array, ""]
    closure: str = eqx.field(static=True, repr=False)
    _covariance: Array | None = eqx.field(default=None, repr=False)
    _autocovariance: Array | None = eqx.field(default=None, repr=False)

    @property
    def density_correction(self) -> Float[Array, "*times"]:
        """N times the shift of the mean density."""
        return _there(self._density_correction, _NO_CORRECTIONS)

    @property
    def active_links_correction(self) -> Float[Array, "*times"]:
        """N times the shift of the mean share of active links."""
        return _there(self._active_links_correction, _NO_CORRECTIONS)

    @property
    def covariance(self) -> Float[Array, "*times variables variables"]:
        """N times the covariance of `state.values.ravel()`."""
        return _there(self._covariance, "For the whole covariance, pass covariance=True.")

    @property
    def autocovariance(self) -> Float[Array, "times times"]:
        """N times the covariance of the density at two of the times."""
        return _there(self._autocovariance, "For this, pass ts and autocovariance=True.")
