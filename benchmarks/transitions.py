"""Searches among three states, beside the same among two."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp

import jaxbin as jb
from benchmarks.case import Row, best_times


class BlumeCapel(jb.MultiStateModel):
    """Spins of −1, 0 and 1 in a heat bath, at the temperature T. One that is not 0 costs D."""

    states = ("0", "+", "-")
    T: float
    D: float

    def rates(self, k: jax.Array, q: Mapping[str, jax.Array]) -> dict[tuple[str, str], jax.Array]:
        field = q["+"] - q["-"]
        energies = jnp.stack([0 * field, self.D - field, self.D + field])
        chances = dict(zip(self.states, jax.nn.softmax(-energies / self.T, 0), strict=True))
        return {(old, new): chances[new] for old in chances for new in chances if old != new}


def blume_capel() -> list[Row]:
    spins, net, quiet = BlumeCapel(1.5, 1.0), jb.Degrees.regular(4), {"progress": False}
    ising, box = jb.models.Glauber(2.0), {"D": (0, 2.2), "T": (0.4, 2.5)}
    (point, _), (plain, _), (diagram, _) = best_times(
        lambda: jb.critical_point(spins, net, "T", bracket=(0.8, 3), **quiet).value,
        lambda: jb.critical_point(ising, net, "temperature", bracket=(1, 10), **quiet).value,
        lambda: len(jb.phase_diagram(spins, net, box, **quiet).lines),
        repeats=1,
        rounds=2,
    )
    return [
        Row("`critical_point` of Blume–Capel, 4-regular", "that of Glauber", point, plain, 1 / 5),
        Row("its `phase_diagram`", "30 of its `critical_point`", diagram, 30 * point, 1),
    ]


CASES = [blume_capel]
