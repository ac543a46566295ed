"""Models: the rates at which a node of degree k, with q neighbours in state 1, flips."""

from jaxbin.models._base import parameter, share
from jaxbin.models._contagion import SI, SIS, Bass, ContactProcess, Threshold
from jaxbin.models._games import Game
from jaxbin.models._opinions import Language, MajorityVote, NoisyVoter, QVoter, Voter
from jaxbin.models._spins import Glauber, Metropolis

__all__ = [
    "SI",
    "SIS",
    "Bass",
    "ContactProcess",
    "Game",
    "Glauber",
    "Language",
    "MajorityVote",
    "Metropolis",
    "NoisyVoter",
    "QVoter",
    "Threshold",
    "Voter",
    "parameter",
    "share",
]
