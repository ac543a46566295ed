"""What the systems on `Groups` and on `Links` share: each class or node has averages of its own."""

import dataclasses
from typing import TypeVar

import jax.numpy as jnp
from jaxtyping import Array

from jaxbin.closures.noise import Modes, Noise
from jaxbin.closures.space import Space, Variables
from jaxbin.closures.system import System
from jaxbin.numerics.averages import Field, ratio
from jaxbin.numerics.linearised import Linearised
from jaxbin.numerics.patterns import Anchor

S = TypeVar("S", bound=Space, covariant=True)


@dataclasses.dataclass(frozen=True)
class ManyAverages(System[S]):
    """Linear solves iterate on the averages. The drift itself makes nodes and links agree."""

    def _as_noise(self, modes: Modes) -> Noise:
        shape = self.space.mask.shape
        return Noise(modes, lambda x: x, jnp.zeros(shape), None, shape)

    def balanced_field(self, x: Variables, rate: Array) -> Field:
        return lambda y, average: self.drift(y) if average is ratio else self.field(y, average)

    def linearise(self, x: Variables) -> Linearised:
        space, field = self.space, self.balanced_field(x, self.traits.rate_scale)
        anchor = Anchor(space.proportions(x), self.traits.rate_scale)
        return Linearised(field, x, space.pattern, anchor, space.totals, self.work, False)
