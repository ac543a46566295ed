"""The Lyapunov equation B C + C Bᵀ = G: a few of its quadratic forms in O(M), or all of C."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxbin.core.checks import by_precision
from jaxbin.core.status import Status, failure, first_failure
from jaxbin.numerics.averages import ratio
from jaxbin.numerics.linearised import Linearised

_MAX_SHIFTS = 4096
_SPREAD_SHIFTS = 24
_USES_OF_A_SHIFT = 2
_MAX_SQUARINGS = 64
_DIVERGED = 1e3
_GOLDEN = (5**0.5 - 1) / 2


def _verdict(remainder: Array, tolerance: float) -> Array:
    """Each iteration here shrinks stable directions and stretches unstable ones."""
    return first_failure(
        failure(~(remainder < _DIVERGED), Status.UNSTABLE),
        failure(remainder > tolerance, Status.NOT_CONVERGED),
    )


class Responses(NamedTuple):
    """(Bᵀ + iω)⁻¹·c at each frequency is `z`, plus `factors` times that of what is left of c."""

    frequencies: Float[Array, " frequencies"]
    z: Complex[Array, "frequencies *variables"]
    factors: Complex[Array, " frequencies"]

    def after(self, shift: Array, v: Array) -> "Responses":
        """The responses, once a step has solved (Bᵀ + shift)·v = what was left."""
        poles = 1j * self.frequencies + shift
        z = self.z + jnp.tensordot(2 * shift * self.factors / poles, v, 0)
        return self._replace(z=z, factors=self.factors * (poles - 2 * shift) / poles)


class Adi(NamedTuple):
    """ADI on the adjoint equation. `total` tends to u·C·v for every two of the first covectors.

    `y` is what is left of them, and `modulus` the size of the eigenvalues that it belongs to. Its
    rows are measured with `weights`, against their first `sizes`.

    The same solves give the `responses` of the first covector, if any are wanted.
    """

    y: Float[Array, "count *variables"]
    total: Float[Array, "count count"]
    weights: Array
    sizes: Float[Array, " count"]
    modulus: Array
    steps: Array
    running: Array
    status: Array
    responses: Responses | None


def _sizes(covectors: Array, weights: Array) -> Array:
    squares = jax.lax.stop_gradient(covectors**2 * weights)
    return jnp.sqrt(squares.reshape(len(covectors), -1).sum(1))


def start_adi(covectors: Array, weights: Array, frequencies: Array | None = None) -> Adi:
    """The iteration before its first shift."""
    total, sizes = jnp.zeros((len(covectors),) * 2), _sizes(covectors, weights)
    zero, responses = jnp.int32(0), None
    if frequencies is not None:
        ones = jnp.ones(len(frequencies), complex)
        responses = Responses(frequencies, jnp.tensordot(0 * ones, covectors[0], 0), ones)
    running = sizes.max() != 0
    return Adi(covectors, total, weights, sizes, 0 * sizes[0], zero, running, zero, responses)


def continue_adi(
    adi: Adi,
    until: Any,
    operator: Linearised,
    noise: Callable[[Array], Array],
    slowest: Array,
    differentiable: bool,
) -> Adi:
    """Go on until nothing is left of the covectors, or pause at shift number `until`.

    `noise` gives all products u·G·v of the rows of its argument. Shifts fill the range from
    `slowest` to the largest eigenvalue ever more finely. What outlasts them is a weakly damped
    oscillation, which shrinks fastest at shifts of its own modulus.
    """
    factorise, fastest = operator.factoriser()
    # The error of a product is about the square of this, and that of a response about this.
    tolerance = by_precision(3e-6, 1e-3) if adi.responses is None else by_precision(1e-9, 1e-4)

    def use_shift(adi: Adi) -> Adi:
        spread = slowest * (fastest / slowest) ** (adi.steps * _GOLDEN % 1)
        aimed = (adi.steps >= _SPREAD_SHIFTS) & (adi.steps % 4 != 0)
        shift = jnp.where(aimed, jnp.clip(adi.modulus, slowest, fastest), spread)
        solver = factorise(shift)
        if differentiable:
            solver = operator.differentiable(solver, shift)

        def reduce(adi: Adi, _: None) -> tuple[Adi, Array]:
            v = jax.vmap(solver.solve_transposed)(adi.y)
            # Bᵀv is what was left, less shift·v.
            sizes = (ratio(_sizes(u, adi.weights), adi.sizes).sum() for u in (adi.y - shift * v, v))
            onward = adi._replace(
                y=adi.y - 2 * shift * v,
                total=adi.total + 2 * shift * noise(v),
                responses=adi.responses and adi.responses.after(shift, v[0]),
            )
            return onward, ratio(*sizes)

        adi, moduli = jax.lax.scan(reduce, adi, length=_USES_OF_A_SHIFT)
        remainder = ratio(_sizes(adi.y, adi.weights), adi.sizes).max()
        # At first a stable covector may grow too, as it moves from empty cells into full ones.
        early = (adi.steps < _SPREAD_SHIFTS) & (remainder < by_precision(1e100, 1e15))
        status = _verdict(jnp.where(early, jnp.minimum(remainder, 1.0), remainder), tolerance)
        running = (status == Status.NOT_CONVERGED) & (adi.steps + 1 < _MAX_SHIFTS)
        modulus = jnp.sqrt(moduli.prod())
        return adi._replace(modulus=modulus, steps=adi.steps + 1, running=running, status=status)

    def going(adi: Adi) -> Array:
        return adi.running & (adi.steps < until)

    if differentiable:
        return eqxi.while_loop(going, use_shift, adi, max_steps=_MAX_SHIFTS, kind="bounded")
    return jax.lax.while_loop(going, use_shift, adi)


def dense_lyapunov(
    b: Float[Array, "m m"], g: Float[Array, "m m"], slowest: Array
) -> tuple[Float[Array, "m m"], Array]:
    """C, by a Cayley transform and repeated squaring, which lower for any device; and a status."""
    frozen = jax.lax.stop_gradient(b)
    shift = jnp.sqrt(slowest * jnp.maximum(jnp.abs(frozen).sum(0).max(), slowest))
    inverse = jnp.linalg.inv(frozen + shift * jnp.eye(len(b)))
    tolerance = by_precision(1e-9, 1e-4)

    def size(cayley: Array) -> Array:
        return jnp.abs(cayley).sum(0).max()

    def solve(inverse: Array, g: Array) -> tuple[Array, Array]:
        def unfinished(carry: Any) -> Array:
            return (carry[0] < _MAX_SQUARINGS) & (size(carry[1]) > tolerance)

        def square(carry: Any) -> Any:
            count, cayley, c = carry
            return count + 1, cayley @ cayley, c + cayley @ c @ cayley.T

        cayley = jnp.eye(len(b)) - 2 * shift * inverse
        start = (0, cayley, 2 * shift * inverse @ g @ inverse.T)
        _, cayley, c = jax.lax.while_loop(unfinished, square, start)
        return c, size(cayley)

    c, remainder = jax.lax.custom_linear_solve(
        lambda c: b @ c + c @ b.T,
        g,
        lambda _, g: solve(inverse, g),
        lambda _, g: solve(inverse.T, g),
        has_aux=True,
    )
    return (c + c.T) / 2, _verdict(remainder, tolerance)
