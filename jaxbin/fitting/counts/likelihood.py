"""The log-likelihood of counts."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxbin.core import checks
from jaxbin.core.compilation import compiled_quickly
from jaxbin.fitting.counts.counts import Counts
from jaxbin.fitting.counts.expected import Expected
from jaxbin.fitting.counts.noise import Law, log_chances, require_possible
from jaxbin.fitting.guess import Guess
from jaxbin.fitting.theories import theory_of
from jaxbin.fitting.theory import AnyClosure
from jaxbin.fitting.unknowns import require_initial
from jaxbin.networks.degrees import Network

_INVALID = (
    "Counts must be whole and not negative, reported must be in (0, 1], and population, dispersion "
    "and the numbers of a delay must be finite and above 0."
)
_IMPOSSIBLE = "A count is above 0, but the model never does what was counted."


def counts_log_likelihood(
    data: Counts,
    model: PyTree,
    network: Network,
    initial: PyTree,
    closure: AnyClosure,
    options: Mapping[str, object],
) -> Float[Array, ""]:
    """`log_likelihood` for counts. The `options` go to the solver, and include `throw`."""
    require_initial(initial)
    theory = theory_of(model, network, closure)
    guess = Guess(theory.model, initial, data._parameters)
    law, _ = Expected.like(data, theory, network).law(guess, options)
    valid = data._is_valid()
    value = _total(data.counts, law, valid)
    if not options["throw"]:
        return value
    value = checks.require(value, valid, _INVALID)
    if not checks.is_traced((law, data.counts)):
        require_possible(data, np.asarray(law[0]))
    return checks.require(value, value != -np.inf, _IMPOSSIBLE)


@compiled_quickly
def _total(counts: Array, law: Law, valid: Array) -> Float[Array, ""]:
    """A product with NaN, so that the derivatives do not pass for an answer either."""
    return log_chances(counts, law).sum() * jnp.where(valid, 1, jnp.nan)
