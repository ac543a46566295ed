"""Opinion dynamics and language competition."""

from jaxtyping import Array

from jaxbin.core.checks import numpy_for
from jaxbin.models._base import Model, RatePair, parameter, power, share


class Voter(Model):
    """At rate 1 a node copies a random neighbour."""

    def rates(self, k: Array, q: Array) -> RatePair:
        return share(q, k), share(k - q, k)


class NoisyVoter(Model):
    """A node flips by itself at rate `noise`, and copies a random neighbour at rate `herding`."""

    noise: float = parameter(0)
    herding: float = parameter(0, default=1.0)

    def rates(self, k: Array, q: Array) -> RatePair:
        up, down = (self.noise + self.herding * share(against, k) for against in (q, k - q))
        return up, down


class QVoter(Model):
    """A node follows a unanimous `panel` of neighbours or, with probability `noise`, a coin."""

    panel: float = parameter(0, strict=True)
    noise: float = parameter(0, 1, default=0.0)

    def rates(self, k: Array, q: Array) -> RatePair:
        up, down = (
            self.noise / 2 + (1 - self.noise) * power(share(against, k), self.panel)
            for against in (q, k - q)
        )
        return up, down


class MajorityVote(Model):
    """A node follows the majority of its neighbours or, with probability `noise`, opposes it."""

    noise: float = parameter(0, 1)

    def rates(self, k: Array, q: Array) -> RatePair:
        lean = numpy_for(k, q).sign(2 * q - k) * (0.5 - self.noise)
        return 0.5 + lean, 0.5 - lean


class Language(Model):
    """The Abrams–Strogatz model: language 1 has `prestige`, and language 0 has 1 − `prestige`."""

    prestige: float = parameter(0, 1)
    volatility: float = parameter(0)

    def rates(self, k: Array, q: Array) -> RatePair:
        return (
            self.prestige * power(share(q, k), self.volatility),
            (1 - self.prestige) * power(share(k - q, k), self.volatility),
        )
