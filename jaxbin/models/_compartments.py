"""Epidemics and rumours that pass through three or more states."""

from collections.abc import Mapping

from jaxtyping import Array

from jaxbin.models._base import parameter
from jaxbin.models._multistate import Moves, MultiStateModel


class SIR(MultiStateModel):
    """S → I at `spontaneous + infection·q["I"]`, I → R at `recovery`, and R → S at `waning`."""

    states = ("S", "I", "R")
    infection: float = parameter(0)
    recovery: float = parameter(0, default=1.0)
    waning: float = parameter(0, default=0.0)
    spontaneous: float = parameter(0, default=0.0)

    def rates(self, k: Array, q: Mapping[str, Array]) -> Moves:  # type: ignore[override]
        return {
            ("S", "I"): self.spontaneous + self.infection * q["I"],
            ("I", "R"): self.recovery,
            ("R", "S"): self.waning,
        }


class SEIR(MultiStateModel):
    """SIR in which a node is first exposed, and turns infectious at the rate `onset`."""

    states = ("S", "E", "I", "R")
    infection: float = parameter(0)
    onset: float = parameter(0)
    recovery: float = parameter(0, default=1.0)
    waning: float = parameter(0, default=0.0)
    spontaneous: float = parameter(0, default=0.0)

    def rates(self, k: Array, q: Mapping[str, Array]) -> Moves:  # type: ignore[override]
        return {
            ("S", "E"): self.spontaneous + self.infection * q["I"],
            ("E", "I"): self.onset,
            ("I", "R"): self.recovery,
            ("R", "S"): self.waning,
        }


class Rumour(MultiStateModel):
    """Ignorants "I" hear it from spreaders "S", who turn stiflers "R" on meeting one who knows.

    I → S at `spreading·q["S"]`, and S → R at `stifling·(q["S"] + q["R"])`.
    """

    states = ("I", "S", "R")
    spreading: float = parameter(0)
    stifling: float = parameter(0)

    def rates(self, k: Array, q: Mapping[str, Array]) -> Moves:  # type: ignore[override]
        return {("I", "S"): self.spreading * q["S"], ("S", "R"): self.stifling * (q["S"] + q["R"])}
