"""Epidemics and rumours that pass through three or more states."""

from collections.abc import Mapping

from jaxtyping import Array

from jaxbin.models._base import parameter
from jaxbin.models._multistate import Moves, MultiStateModel
from jaxbin.models._parameters import Parameter


class SIR(MultiStateModel):
    """An epidemic that leaves immunity: susceptible "S", infected "I" and recovered "R".

    The links stay fixed. For contacts that are drawn afresh, see `jaxbin.sir`.

    Args:
        infection: The rate of S → I for each infected neighbour.
        recovery: The rate of I → R.
        waning: The rate of R → S. Above 0, this is the SIRS model.
        spontaneous: A further rate of S → I that needs no neighbour.
        observed: The state, states or weights that `density` refers to; by default "I".

    Example:
        >>> import jaxbin as jb
        >>> sir = jb.models.SIR(infection=0.7)
        >>> result = jb.solve(sir, jb.Degrees.regular(4), [20], initial=0.01)
        >>> print(result.shares["R"].round(3))
        [0.619]
    """

    states = ("S", "I", "R")
    infection: Parameter = parameter(0)
    recovery: Parameter = parameter(0, default=1.0)
    waning: Parameter = parameter(0, default=0.0)
    spontaneous: Parameter = parameter(0, default=0.0)

    def rates(self, k: Array, q: Mapping[str, Array]) -> Moves:  # type: ignore[override]
        return {
            ("S", "I"): self.spontaneous + self.infection * q["I"],
            ("I", "R"): self.recovery,
            ("R", "S"): self.waning,
        }


class SEIR(MultiStateModel):
    """SIR with a latent period: a node is exposed, "E", before it becomes infectious, "I".

    Args:
        infection: The rate of S → E for each neighbour in I.
        onset: The rate of E → I.
        recovery: The rate of I → R.
        waning: The rate of R → S.
        spontaneous: A further rate of S → E that needs no neighbour.
        observed: The state, states or weights that `density` refers to; by default "I".

    Example:
        >>> import jaxbin as jb
        >>> seir = jb.models.SEIR(infection=0.7, onset=0.5)
        >>> result = jb.solve(seir, jb.Degrees.regular(4), [5], initial={"E": 0.01})
        >>> print(result.shares["I"].round(4))
        [0.0066]
    """

    states = ("S", "E", "I", "R")
    infection: Parameter = parameter(0)
    onset: Parameter = parameter(0)
    recovery: Parameter = parameter(0, default=1.0)
    waning: Parameter = parameter(0, default=0.0)
    spontaneous: Parameter = parameter(0, default=0.0)

    def rates(self, k: Array, q: Mapping[str, Array]) -> Moves:  # type: ignore[override]
        return {
            ("S", "E"): self.spontaneous + self.infection * q["I"],
            ("E", "I"): self.onset,
            ("I", "R"): self.recovery,
            ("R", "S"): self.waning,
        }


class Rumour(MultiStateModel):
    """A rumour among ignorants "I", spreaders "S" and stiflers "R", who know it but keep quiet.

    Args:
        spreading: The rate of I → S for each neighbour who spreads it.
        stifling: The rate of S → R for each neighbour who knows it already, in S or R.
        observed: The state, states or weights that `density` refers to; by default "S".

    Example:
        The share that never hears it:

        >>> import jaxbin as jb
        >>> rumour = jb.models.Rumour(spreading=1, stifling=1)
        >>> result = jb.solve(rumour, jb.Degrees.regular(4), [50], initial=0.01)
        >>> print(result.shares["I"].round(3))
        [0.522]
    """

    states = ("I", "S", "R")
    spreading: Parameter = parameter(0)
    stifling: Parameter = parameter(0)

    def rates(self, k: Array, q: Mapping[str, Array]) -> Moves:  # type: ignore[override]
        return {("I", "S"): self.spreading * q["S"], ("S", "R"): self.stifling * (q["S"] + q["R"])}
