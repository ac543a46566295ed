"""The log-likelihood of data, for any sampler or optimiser."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING

import diffrax
from jaxtyping import Array, Float, PyTree

from jaxbin.analysis.start import Initial
from jaxbin.core import checks
from jaxbin.fitting.counts.counts import Counts
from jaxbin.fitting.counts.likelihood import counts_log_likelihood
from jaxbin.fitting.history_task import history_log_likelihood
from jaxbin.fitting.theory import AnyClosure
from jaxbin.histories.history import History
from jaxbin.models._base import Model
from jaxbin.networks.degrees import Network

if TYPE_CHECKING:
    from jaxbin import sir


@checks.check_keywords
def log_likelihood(
    model: Model | sir.SIR,
    network: Network,
    data: Counts | History,
    *,
    initial: Initial | sir.State | None = None,
    closure: AnyClosure = None,
    tolerance: float | None = None,
    solver: str | None = None,
    max_steps: int | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
    throw: bool = True,
) -> Float[Array, ""]:
    """Give the logarithm of the probability of the data under a model, constants included.

    It works under `jax.jit`, `jax.vmap` and `jax.grad`: in the model's parameters, in `initial`,
    and in those of the data. So NumPyro, BlackJAX and optax can use it as it is.

    Args:
        model: Any model, or a `sir.SIR`.
        network: A `Degrees`, `Groups`, `Links`, or a graph, of which a closure uses only the
            degrees.
        data: `Counts`. They are taken as independent, around the mean that `solve` gives. Or a
            `History`, whose likelihood is exact, and takes none of the options but `throw`.
        initial: The initial condition, as in `solve`. Counts need one.
        closure: The approximation, as in `solve`, with the same default.
        tolerance: As in `solve`.
        solver: As in `solve`.
        max_steps: As in `solve`. A lower limit makes a sampler give up sooner on wild proposals.
        adjoint: As in `solve`.
        throw: Whether a failure raises an error. If False, traced values outside their range and a
            solver that fails give NaN, and data that the model rules out give −∞. A sampler
            rejects both, so pass False to it.

    Returns:
        One number.

    Example:
        >>> import jaxbin as jb
        >>> cases = jb.Counts([1, 2, 3], [9, 14, 31], of=("S", "I"), population=500)
        >>> sir, net = jb.models.SIR(infection=0.7), jb.Degrees.regular(4)
        >>> print(f"{jb.log_likelihood(sir, net, cases, initial=0.01):.2f}")
        -10.93
    """
    given = {"tolerance": tolerance, "solver": solver, "max_steps": max_steps, "adjoint": adjoint}
    options: dict[str, object] = {name: value for name, value in given.items() if value is not None}
    options["throw"] = checks.flag("throw", throw)
    return log_likelihood_of(data, model, network, initial, closure, options)


@functools.singledispatch
def log_likelihood_of(
    data: object,
    model: PyTree,
    network: Network,
    initial: PyTree,
    closure: AnyClosure,
    options: Mapping[str, object],
) -> Float[Array, ""]:
    """Each kind of data registers its own. `options` has `throw`, and any for the solver."""
    raise TypeError(
        f"data must be jaxbin.Counts or jaxbin.History, not {type(data).__name__}. For a table of "
        "cases use jaxbin.read_counts. Measured shares have no likelihood: fit takes them by least "
        "squares."
    )


log_likelihood_of.register(Counts, counts_log_likelihood)
log_likelihood_of.register(History, history_log_likelihood)
