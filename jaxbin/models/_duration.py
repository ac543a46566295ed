"""The law of the time until a move, where that is not exponential."""

import math
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxbin.core import checks
from jaxbin.core.result import summarise
from jaxbin.core.status import InvalidModelError
from jaxbin.core.types import Numbers
from jaxbin.models._per_group import PerGroup, is_per_group

DEFAULT_STAGES = 32
MOST_STAGES = 256

NEVER_SWITCHES = (
    "A Duration is drawn when a node enters its state, so its law cannot change at a switch. "
    "To shorten it from some time on, add a competing move whose rate is a Schedule."
)
NOT_A_NUMBER = (
    "A Duration is the law of a waiting time, not a number, so rates cannot compute with it. It "
    "must be the whole rate of a move that reads no neighbour, as in {('I', 'R'): self.recovery}. "
    "To branch, let it end in a state that is left at once by plain rates."
)


def _refuse_arithmetic(*_: object, **__: object) -> NoReturn:
    raise TypeError(NOT_A_NUMBER)


class Duration(eqx.Module):
    """How long a node waits for a move. It stands for the rate of a move that reads no neighbour.

    Make one with `gamma`, `lognormal`, `weibull`, `fixed` or `empirical`. Pass it as a parameter,
    or make it in your `rates`. A node draws its time on entering the state, and a seed draws one at
    time 0. Another move may come first.

    `simulate` uses the law itself. The theory uses hidden stages with the same mean and sd, which
    are exact for a gamma law whose (mean/sd)² is whole. It needs that many stages, and warns if
    `max_stages` are too few. Under `jit` or `vmap` of the mean or sd, it takes all `max_stages`.

    Args:
        max_stages: The most stages that the theory may use. Each law takes it.

    Attributes:
        mean: The mean time.
        sd: Its standard deviation.

    Example:
        >>> import jaxbin as jb
        >>> sir = jb.models.SIR(0.5, recovery=jb.Duration.gamma(mean=1, sd=0.5))
        >>> result = jb.solve(sir, jb.Degrees.regular(5), [60], initial=1e-6)
        >>> print(result.shares["R"].round(3))
        [0.789]
    """

    law: ClassVar[str]
    max_stages: int = eqx.field(default=DEFAULT_STAGES, static=True, kw_only=True)

    if TYPE_CHECKING:  # each law has these, as fields or as properties

        def __getattr__(self, name: str) -> Any: ...

    def __new__(cls, *_: object, **__: object) -> Self:
        if cls is Duration:
            raise TypeError(
                "Make a Duration by its law: Duration.gamma(mean, sd), or .lognormal, .weibull, "
                ".fixed or .empirical."
            )
        return super().__new__(cls)

    def __check_init__(self) -> None:
        stages = checks.integer("max_stages", self.max_stages, 2, MOST_STAGES)
        object.__setattr__(self, "max_stages", stages)

    @staticmethod
    def gamma(
        mean: ArrayLike | PerGroup, sd: ArrayLike | PerGroup, *, max_stages: int = DEFAULT_STAGES
    ) -> "Duration":
        """A gamma law, of shape (mean/sd)². With sd = mean it is the plain rate 1/mean.

        Args:
            mean: The mean time, above 0. It may be a `PerGroup`.
            sd: The standard deviation, above 0. It may be a `PerGroup`.
            max_stages: The most stages that the theory may use.

        Returns:
            The duration.

        Example:
            >>> import jaxbin as jb
            >>> jb.Duration.gamma(mean=5.5, sd=2.3)
            Duration.gamma(mean=5.5, sd=2.3)
        """
        return GammaDuration(*_mean_and_sd(mean, sd), max_stages=max_stages)

    @staticmethod
    def lognormal(
        mean: ArrayLike | PerGroup, sd: ArrayLike | PerGroup, *, max_stages: int = DEFAULT_STAGES
    ) -> "Duration":
        """A lognormal law, by the mean and sd of the time itself, not of its logarithm.

        Args:
            mean: The mean time, above 0. It may be a `PerGroup`.
            sd: The standard deviation, above 0. It may be a `PerGroup`.
            max_stages: The most stages that the theory may use.

        Returns:
            The duration.

        Example:
            >>> import jaxbin as jb
            >>> print(jb.Duration.lognormal(mean=5.5, sd=2.3).sd)
            2.3
        """
        return LognormalDuration(*_mean_and_sd(mean, sd), max_stages=max_stages)

    @staticmethod
    def weibull(
        mean: ArrayLike | PerGroup, sd: ArrayLike | PerGroup, *, max_stages: int = DEFAULT_STAGES
    ) -> "Duration":
        """A Weibull law, by its mean and sd.

        Args:
            mean: The mean time, above 0. It may be a `PerGroup`.
            sd: The standard deviation, above 0. It may be a `PerGroup`.
            max_stages: The most stages that the theory may use.

        Returns:
            The duration.

        Example:
            >>> import jaxbin as jb
            >>> jb.Duration.weibull(mean=6, sd=2, max_stages=9)
            Duration.weibull(mean=6, sd=2, max_stages=9)
        """
        return WeibullDuration(*_mean_and_sd(mean, sd), max_stages=max_stages)

    @staticmethod
    def fixed(mean: ArrayLike | PerGroup, *, max_stages: int = DEFAULT_STAGES) -> "Duration":
        """Always the same time. The theory warns that its stages have an sd of mean/√max_stages.

        Args:
            mean: The time, above 0. It may be a `PerGroup`.
            max_stages: How many stages the theory uses.

        Returns:
            The duration.

        Example:
            >>> import jaxbin as jb
            >>> jb.Duration.fixed(7)
            Duration.fixed(mean=7)
        """
        return FixedDuration(_positive("mean", mean), max_stages=max_stages)

    @staticmethod
    def empirical(
        times: Numbers, probabilities: Numbers, *, max_stages: int = DEFAULT_STAGES
    ) -> "Duration":
        """One of a list of times, such as the days of a histogram.

        Args:
            times: The possible times. None is negative, and their mean is above 0.
            probabilities: The probability of each. They add up to 1.
            max_stages: The most stages that the theory may use.

        Returns:
            The duration.

        Example:
            >>> import jaxbin as jb
            >>> print(jb.Duration.empirical([2, 3, 5], [0.25, 0.5, 0.25]).mean)
            3.25
        """
        times = checks.floats("A Duration's times", times)
        probabilities = checks.floats("A Duration's probabilities", probabilities)
        if times.ndim != 1 or not times.size or probabilities.shape != times.shape:
            raise ValueError(
                "Duration.empirical takes a list of times, and a list with the probability of "
                f"each, not arrays of shapes {times.shape} and {probabilities.shape}."
            )
        duration = EmpiricalDuration(times, probabilities, max_stages=max_stages)
        duration._check("A Duration")
        return duration

    def _numbers(self) -> dict[str, Any]:
        """What it was made from, by name."""
        return {"mean": self.mean, "sd": self.sd}

    def _check(self, name: str) -> None:
        """Refuse concrete numbers that are no law. Optimisers change them past the constructors."""
        for part, value in self._numbers().items():
            _positive(part, value, name)

    def _is_valid(self) -> Any:
        """Whether its numbers are a law. It may be traced."""
        valid: Any = np.True_
        for leaf in jax.tree.leaves(self):
            valid &= checks.in_range(leaf, 0, math.inf, True).all()
        return valid

    def __repr__(self) -> str:
        parts = [f"{name}={summarise(value)}" for name, value in self._numbers().items()]
        parts += [f"max_stages={self.max_stages}"] * (self.max_stages != DEFAULT_STAGES)
        return f"Duration.{self.law}({', '.join(parts)})"

    __array_ufunc__ = None  # so that NumPy's operators ask the ones below
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _refuse_arithmetic
    __truediv__ = __rtruediv__ = __pow__ = __rpow__ = __neg__ = __abs__ = _refuse_arithmetic
    __lt__ = __le__ = __gt__ = __ge__ = __float__ = _refuse_arithmetic


class _ByMeanAndSd(Duration):
    mean: Float[Array, ""] | PerGroup
    sd: Float[Array, ""] | PerGroup


class GammaDuration(_ByMeanAndSd):
    """What `Duration.gamma` makes."""

    law: ClassVar[str] = "gamma"


class LognormalDuration(_ByMeanAndSd):
    """What `Duration.lognormal` makes."""

    law: ClassVar[str] = "lognormal"


class WeibullDuration(_ByMeanAndSd):
    """What `Duration.weibull` makes."""

    law: ClassVar[str] = "weibull"


class FixedDuration(Duration):
    """What `Duration.fixed` makes."""

    law: ClassVar[str] = "fixed"
    mean: Float[Array, ""] | PerGroup

    @property
    def sd(self) -> float:
        return 0.0

    def _numbers(self) -> dict[str, Any]:
        return {"mean": self.mean}


class EmpiricalDuration(Duration):
    """What `Duration.empirical` makes."""

    law: ClassVar[str] = "empirical"
    times: Float[Array, " times"]
    probabilities: Float[Array, " times"]

    @property
    def mean(self) -> Float[Array, ""]:
        return self._average(self.times)

    @property
    def sd(self) -> Float[Array, ""]:
        variance = self._average((self.times - self.mean[..., None]) ** 2)
        return (variance + (variance == 0)) ** 0.5 * (variance != 0)  # with a slope at 0 too

    def _average(self, values: Array) -> Array:
        return (self.probabilities * values).sum(-1) / self.probabilities.sum(-1)

    def _numbers(self) -> dict[str, Any]:
        return {"times": self.times, "probabilities": self.probabilities}

    def _check(self, name: str) -> None:
        for part, values in self._numbers().items():
            if not checks.is_traced(values):
                for wrong in np.extract(~checks.in_range(values, 0, math.inf), values):
                    raise ValueError(
                        f"{name}'s {part} must be finite and not negative, not {wrong:g}."
                    )
        if not checks.is_traced(self.probabilities) and not self._adds_up():
            raise ValueError(
                f"{name}'s probabilities must add up to 1, not to {self.probabilities.sum():.7g}. "
                "Divide counts by their sum."
            )
        if not checks.is_traced(self) and self.mean == 0:
            raise ValueError(f"{name}'s times have a mean of 0, but it must be above 0.")

    def _adds_up(self) -> Any:
        return abs(self.probabilities.sum() - 1) <= checks.by_precision(1e-6, 1e-5)

    def _is_valid(self) -> Any:
        valid = self._adds_up() & (self.mean > 0)
        for leaf in jax.tree.leaves(self):
            valid &= checks.in_range(leaf, 0, math.inf).all()
        return valid


def is_duration(value: object) -> bool:
    return isinstance(value, Duration)


def _mean_and_sd(mean: Any, sd: Any) -> tuple[Any, Any]:
    return _positive("mean", mean), _positive("sd", sd)


def _positive(part: str, value: Any, owner: str = "A Duration") -> Any:
    """Within `rates` it may be an array, which has the value of each node's group."""
    name = f"{owner}'s {part}"
    if type(value).__name__ == "Schedule":
        raise TypeError(f"{name} cannot be a Schedule. {NEVER_SWITCHES}")
    value = value if is_per_group(value) else checks.floats(name, value)
    for leaf in jax.tree.leaves(value):
        if not checks.is_traced(leaf):
            for wrong in np.extract(~checks.in_range(leaf, 0, math.inf, True), leaf):
                hint = " For a time without spread, use Duration.fixed."
                raise InvalidModelError(
                    f"{name} must be finite and above 0, not {wrong:g}."
                    + hint * bool(part == "sd" and wrong == 0)
                )
    return value
