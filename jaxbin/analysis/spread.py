"""What `fluctuations` returns."""

import equinox as eqx
from jaxtyping import Array, Float, Int

from jaxbin.closures.state import State
from jaxbin.core.result import ADDED, ResultByState

_NO_CORRECTIONS = (
    "The 1/N corrections were not computed. In time, and on Groups, they need the dense "
    "covariance, which is left out for more than 400 variables or a very long time: pass "
    "corrections=True, or choose a smaller closure. They exist for two states only."
)


def _if_computed(value: Array | None, message: str) -> Array:
    if value is None:
        raise AttributeError(message)
    return value


class Fluctuations(ResultByState):
    """What `fluctuations` returns: the means, and the leading effects of a finite size.

    On N nodes the density has the mean `density + density_correction / N` and the variance
    `susceptibility / N`. Each quantity is one number in the stationary state, and otherwise has a
    value for each time.

    Attributes:
        ts: The times that were asked for, or None in the stationary state.
        density: The share of nodes in state 1, or what is observed, for an infinite network.
        susceptibility: N times the variance of the density.
        active_links: The share of links whose ends are in different states.
        active_links_variance: N times the variance of that share.
        state: The whole mean `State`, at the last time if there are times.
        status: 0, or the `Status` of a failure if you passed `throw=False`.
        closure: The name of the closure.
        lags: The lags that were asked for, or None.
        frequencies: The angular frequencies that were asked for, or None.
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
    lags: Float[Array, " lags"] | None = eqx.field(default=None, metadata=ADDED)
    _autocorrelation: Array | None = eqx.field(default=None, metadata=ADDED)
    frequencies: Float[Array, " frequencies"] | None = eqx.field(default=None, metadata=ADDED)
    _spectrum: Array | None = eqx.field(default=None, metadata=ADDED)

    @property
    def autocorrelation(self) -> Float[Array, " lags"]:
        """N times the covariance of the density at two times, a lag apart."""
        return _if_computed(self._autocorrelation, "For this, pass lags= and no ts.")

    @property
    def spectrum(self) -> Float[Array, " frequencies"]:
        """The integral of `autocorrelation`·exp(−iωτ) over all lags τ, at each frequency ω."""
        return _if_computed(self._spectrum, "For this, pass frequencies= and no ts.")

    @property
    def density_correction(self) -> Float[Array, "*times"]:
        """N times the shift of the mean density."""
        return _if_computed(self._density_correction, _NO_CORRECTIONS)

    @property
    def active_links_correction(self) -> Float[Array, "*times"]:
        """N times the shift of the mean share of active links."""
        return _if_computed(self._active_links_correction, _NO_CORRECTIONS)

    @property
    def covariance(self) -> Float[Array, "*times variables variables"]:
        """N times the covariance of `state.values.ravel()`."""
        return _if_computed(self._covariance, "For the whole covariance, pass covariance=True.")

    @property
    def autocovariance(self) -> Float[Array, "times times"]:
        """N times the covariance of the density at two of the times."""
        return _if_computed(self._autocovariance, "For this, pass ts and autocovariance=True.")
