"""Models: the rates at which a node changes state, given its degree and its neighbours' states."""

from jaxbin.models._base import parameter, share
from jaxbin.models._compartments import SEIR, SIR, Rumour
from jaxbin.models._contagion import SI, SIS, Bass, ContactProcess, Threshold
from jaxbin.models._games import Game
from jaxbin.models._opinions import Language, MajorityVote, NoisyVoter, QVoter, Voter
from jaxbin.models._spins import Glauber, Metropolis, Potts

__all__ = [
    "SEIR",
    "SI",
    "SIR",
    "SIS",
    "Bass",
    "ContactProcess",
    "Game",
    "Glauber",
    "Language",
    "MajorityVote",
    "Metropolis",
    "NoisyVoter",
    "Potts",
    "QVoter",
    "Rumour",
    "Threshold",
    "Voter",
    "parameter",
    "share",
]
