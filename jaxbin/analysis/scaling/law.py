"""The scaling functions: what `measure` would find near a critical point, at any size."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxbin.analysis.scaling.evolution import evolve
from jaxbin.analysis.scaling.normal_form import NormalForm, Universal, units
from jaxbin.analysis.scaling.stationary import Law, Nodes, stationary_law
from jaxbin.core import checks, magnetism
from jaxbin.core.limits import require_device_memory
from jaxbin.core.result import Result

# The memory for one distribution: about six arrays on the finest grid.
_BYTES_PER_LAW = 200_000


class Distribution(Result):
    """What `CriticalPoint.distribution` returns: the distribution of the density m.

    At an absorbing point everything describes the runs that have not died out.

    `magnetization`, `magnetic_susceptibility` and `binder` are moments of one order parameter. It
    is 2m − 1 for two states, and m itself if `observed` has weights of both signs.

    Attributes:
        density: The mean of m.
        susceptibility: N times the variance of m.
        grid: Increasing values of m, along a further last axis.
        probability: The probability density at each value in `grid`.
        ts: The times that were asked for, or None.
        survival: With `ts` at an absorbing point, the share of runs that have not died out.
    """

    density: Float[Array, "*shape"]
    susceptibility: Float[Array, "*shape"]
    _magnetization: Float[Array, "*shape"] | None
    _magnetic_susceptibility: Float[Array, "*shape"] | None
    _binder: Float[Array, "*shape"] | None
    grid: Float[Array, "*shape nodes"] = eqx.field(repr=False)
    probability: Float[Array, "*shape nodes"] = eqx.field(repr=False)
    ts: Float[Array, " times"] | None = None
    survival: Float[Array, " times"] | None = None

    magnetization = magnetism.moment("magnetization", "The mean size of the order parameter.")
    magnetic_susceptibility = magnetism.moment(
        "magnetic_susceptibility", "N times the variance of the size of the order parameter."
    )
    binder = magnetism.moment("binder", "The Binder cumulant of the order parameter.")


class Reading(NamedTuple):
    """The `limits` of a density m, and the a and b of its order parameter a + b·m if it has one.

    From an absorbing point m rises if `side` is 1. By default it moves away from 0 or from 1.
    """

    limits: tuple[float, float] = (0.0, 1.0)
    spin: tuple[float, float] | None = (-1.0, 2.0)
    side: ArrayLike | None = None


OF_TWO_STATES = Reading()


class Coefficients(NamedTuple):
    """A `NormalForm`, checked, without the rest of a critical point."""

    kind: str
    order: int
    value: Any
    density: Any
    linear: Any
    nonlinear: Any
    noise_strength: Any
    reading: Reading = OF_TWO_STATES


def distribution(
    point: NormalForm,
    value: Any,
    size: Any,
    ts: Any = None,
    *,
    initial: Any = None,
    reading: Reading = OF_TWO_STATES,
) -> Distribution:
    """The law of the density on `size` nodes, with the parameter at `value` near `point`.

    Without `ts` it is the stationary law, and `value` and `size` may be arrays that broadcast. It
    is quasi-stationary at an absorbing point, and keeps to the stable side of the barrier at even
    order. With `ts` it follows the Fokker–Planck equation from the density `initial`: by default
    the critical density, or one node away from an absorbing state.
    """
    form = Universal.checked(point.kind, point.order)
    point = _checked_point(form, point, reading)
    if ts is not None:
        value, size = checks.number("value", value), checks.number("size", size, 1)
        value = _before_fold(form, point, value)
        return _in_time(form, point, value, size, checks.times(ts), initial)
    if initial is not None:
        raise ValueError("initial needs ts: the stationary law does not depend on the start.")
    value, size = _checked_array("value", value, -math.inf), _checked_array("size", size, 1)
    try:
        shape = np.broadcast_shapes(value.shape, size.shape)
    except ValueError:
        raise ValueError(
            f"value of shape {value.shape} and size of shape {size.shape} do not broadcast. "
            "For every pair of them, pass value[:, None]."
        ) from None
    _require_room(math.prod(shape))
    return _stationary(form, point, _before_fold(form, point, value), size)


def observables(
    centre: Any, u: Nodes, mass: Nodes, size: Any, order: tuple[float, float] = (-1.0, 2.0)
) -> dict[str, Array]:
    """The quantities of `measure`, where the density is `centre` + u with probability `mass`.

    The `order` parameter is a + b·density.
    """

    def mean(values: Nodes) -> Array:
        return jnp.sum(mass * values)

    def variance(values: Nodes) -> Array:
        return jnp.maximum(mean((values - mean(values)) ** 2), 0.0)

    spin = (order[0] + order[1] * centre) + order[1] * u
    # Unlike abs, this has a symmetric gradient at 0, where a pitchfork has a node.
    magnitude = spin * jnp.sign(spin)
    square = mean(spin**2)
    return {
        "density": centre + mean(u),
        "susceptibility": size * variance(u),
        "magnetization": mean(magnitude),
        "magnetic_susceptibility": size * variance(magnitude),
        # A sharp start at m = ½ has the limit of a narrow Gaussian.
        "binder": jnp.where(
            square > 0, 1 - mean(spin**4) / (3 * jnp.where(square > 0, square, 1.0) ** 2), 0.0
        ),
    }


def _checked_point(form: Universal, point: NormalForm, reading: Reading) -> Coefficients:
    nonlinear = checks.number("The point's nonlinear", point.nonlinear)
    nonlinear = checks.require(
        nonlinear,
        nonlinear != 0 if form.has_barrier else nonlinear < 0,
        f"This {form.kind} point has no scaling law: it is subcritical or degenerate, so its "
        "nonlinear term does not hold the density near it. Use continuation to find the folds.",
    )
    (low, high), slack = reading.limits, 1e-9
    density = checks.number("The point's density", point.density, low - slack, high + slack)
    if form.kind == "absorbing" and reading.side is None:
        message = "The density of an absorbing point must be 0 or 1."
        density = checks.require(density, (density == 0) | (density == 1), message)
        reading = reading._replace(side=1 - 2 * density)
    return Coefficients(
        form.kind,
        form.order,
        checks.number("The point's value", point.value),
        density,
        checks.number("The point's linear", point.linear),
        nonlinear,
        checks.number("The point's noise_strength", point.noise_strength, 0, strict=True),
        reading,
    )


def _checked_array(name: str, value: Any, low: float) -> Any:
    value = checks.floats(name, value)
    message = f"{name} must be {checks.describe_range(low, math.inf)}."
    return checks.require(value, checks.in_range(value, low, math.inf), message)


def _require_room(laws: int) -> None:
    require_device_memory(
        laws * _BYTES_PER_LAW, f"A batch of {laws:,} laws", "Ask for fewer at a time."
    )


def _before_fold(form: Universal, point: Coefficients, value: Any) -> Any:
    if form.kind != "saddle-node" or not form.has_barrier:
        return value
    return checks.require(
        value,
        point.linear * (value - point.value) * point.nonlinear <= 0,
        "value is past the fold, where no state near this saddle-node is stable, so there is no "
        "law. Take value on the other side, or follow the escape with langevin.",
    )


def _describe(law: Law, point: Coefficients, unit: Array, size: Array) -> dict[str, Any]:
    """The fields of a `Distribution` in which the density is the critical one + unit·y."""
    centre, spin = point.density, point.reading.spin
    grid, probability = centre + unit * law.y, law.probability / jnp.abs(unit)
    fields: dict[str, Any] = {**observables(centre, unit * law.y, law.mass, size, spin or (0, 1))}
    for name in ("magnetization", "magnetic_susceptibility", "binder"):
        value = fields.pop(name)
        fields[f"_{name}"] = value if spin else None
    return fields | {
        "grid": jnp.where(unit > 0, grid, grid[::-1]),
        "probability": jnp.where(unit > 0, probability, probability[::-1]),
    }


@eqx.filter_jit
def _stationary(form: Universal, point: Coefficients, value: Array, size: Array) -> Distribution:
    def at(value: Array, size: Array) -> dict[str, Any]:
        x, unit, _ = units(form, point, value, size, point.reading.side)
        return _describe(stationary_law(form, x), point, unit, size)

    value, size = jnp.broadcast_arrays(value, size)
    fields = jax.vmap(at)(value.ravel(), size.ravel())
    return Distribution(**jax.tree.map(lambda v: v.reshape(value.shape + v.shape[1:]), fields))


def _in_time(
    form: Universal, point: Coefficients, value: Any, size: Any, ts: Any, initial: Any
) -> Distribution:
    _require_room(len(ts))
    if initial is not None:
        shift = checks.number("initial", initial, *point.reading.limits) - point.density
    else:
        shift = point.reading.side / size if form.noise_power else 0 * size
    result, demands = _law_in_time(form, point, value, size, ts, jnp.asarray(shift))
    for holds, message in zip(demands, _TIME_REFUSALS, strict=True):
        result = checks.require(result, holds, message)
    return result


_TIME_REFUSALS = (
    "initial must be on the stable side of the barrier, and not at an absorbing state.",
    "value or initial is too far outside the critical window to follow the law in time at this "
    "size. The fluctuations are Gaussian there: use fluctuations with ts=, or langevin.",
    "ts is too long for the floating-point precision. Leave ts out for the stationary law.",
)


@eqx.filter_jit
def _law_in_time(
    form: Universal, point: Coefficients, value: Array, size: Array, ts: Array, shift: Array
) -> tuple[Distribution, tuple[Any, ...]]:
    """The result, and whether it escapes each of `_TIME_REFUSALS`."""
    x, unit, rate = units(form, point, value, size, point.reading.side)
    start, absorbing = shift / unit, form.kind == "absorbing"
    allowed = start > 0 if absorbing else (start >= form.floor(x)) | (not form.has_barrier)
    run = evolve(form, x, start, rate * ts)
    fields = jax.vmap(lambda law: _describe(law, point, unit, size))(run.laws)
    result = Distribution(**fields, ts=ts, survival=run.survival if absorbing else None)
    return result, (allowed, run.resolved, run.precise)
