"""Which derivatives are being taken. A loop of unknown length needs another form for each."""

import enum
from collections.abc import Iterator
from typing import NamedTuple, SupportsInt

import diffrax
import jax
from jax.interpreters.ad import JVPTracer
from jaxtyping import PyTree

from jaxbin.core.checks import is_traced
from jaxbin.core.meshes import is_on_a_mesh
from jaxbin.core.tracing import layers_of

_CHECKPOINT_BYTES = 2**28


class Mode(enum.Enum):
    """Under a `jit` or a `scan` the mode is `UNKNOWN`: JAX differentiates what it has traced."""

    NONE = enum.auto()
    FORWARD = enum.auto()
    REVERSE = enum.auto()
    BOTH = enum.auto()
    UNKNOWN = enum.auto()


class Derivatives(NamedTuple):
    """A mode, and what its loop needs: `BOTH` a bound on the steps, `REVERSE` some checkpoints.

    On a mesh of devices Equinox's checkpoints fail, and `REVERSE` takes a bound too.
    """

    mode: Mode = Mode.NONE
    most_steps: int | None = None
    checkpoints: int | None = None

    @property
    def wanted(self) -> bool:
        """Whether a step must carry derivatives, which takes longer to compile."""
        return self.mode is not Mode.NONE

    def taken(self, mode: Mode) -> "Derivatives":
        """These derivatives, once their mode is known."""
        return self._replace(mode=Mode.BOTH if mode is Mode.REVERSE and self.most_steps else mode)

    def adjoint(self, y: PyTree) -> diffrax.AbstractAdjoint:
        """diffrax's loop for a state like y."""
        if self.mode is Mode.BOTH:
            return diffrax.DirectAdjoint()
        if self.mode is not Mode.REVERSE:
            return diffrax.ForwardMode()
        size = sum(leaf.nbytes for leaf in jax.tree.leaves(y))
        fitting = min(max(_CHECKPOINT_BYTES // size, 8), 256)
        return diffrax.RecursiveCheckpointAdjoint(self.checkpoints or fitting)


def derivatives_of(
    inputs: PyTree, most_steps: SupportsInt, adjoint: diffrax.AbstractAdjoint | None = None
) -> Derivatives:
    """Those that a user's `adjoint` stands for, or else those being taken in the `inputs`."""
    stated: dict[type, Mode] = {
        type(None): Mode.UNKNOWN,
        diffrax.ForwardMode: Mode.FORWARD,
        diffrax.RecursiveCheckpointAdjoint: Mode.REVERSE,
        diffrax.DirectAdjoint: Mode.BOTH,
    }
    mode = next((mode for kind, mode in stated.items() if isinstance(adjoint, kind)), None)
    if mode is None:
        raise TypeError(
            "adjoint must be a diffrax adjoint: RecursiveCheckpointAdjoint(), ForwardMode() or "
            f"DirectAdjoint(), not {adjoint!r}."
        )
    if not is_traced(inputs):
        return Derivatives()
    seen = {found for leaf in jax.tree.leaves(inputs) for found in _modes(leaf)}
    if adjoint is None and seen:
        mode = seen.pop() if len(seen) == 1 else Mode.BOTH
    bounded = mode is Mode.BOTH or is_on_a_mesh(inputs)
    bound = int(most_steps) if bounded else None
    return Derivatives(mode, bound, getattr(adjoint, "checkpoints", None))


def _modes(value: object) -> Iterator[Mode]:
    """The derivatives being taken in a value, as far out as the nearest `jit`."""
    for layer in layers_of(value):
        if isinstance(layer, JVPTracer):
            yield Mode.FORWARD
            if not getattr(jax.config, "jax_use_direct_linearize", True):
                yield Mode.REVERSE  # which then has the same tracers
        elif hasattr(layer, "primal"):
            yield Mode.REVERSE
