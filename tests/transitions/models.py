"""Textbook models with three or more states, and their critical values in closed form."""

import functools

import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq, minimize_scalar

import jaxbin as jb

SPIN = {"+": 1, "-": -1}


class BlumeCapel(jb.MultiStateModel):
    states = ("0", "+", "-")
    T: float
    D: float

    def rates(self, k, q):
        field = q["+"] - q["-"]
        weights = {"0": 1 + 0 * field}
        weights |= {state: jnp.exp((s * field - self.D) / self.T) for state, s in SPIN.items()}
        total = sum(weights.values())
        return {
            (old, new): weights[new] / total for old in weights for new in weights if old != new
        }


class Vaccinated(jb.MultiStateModel):
    """SIS with a vaccine that wanes."""

    states = ("S", "I", "V")
    infection: float
    vaccination: float = 0.2

    def rates(self, k, q):
        return {
            ("S", "I"): self.infection * q["I"],
            ("I", "S"): 1.0,
            ("S", "V"): self.vaccination,
            ("V", "S"): 0.3,
        }


class Competing(jb.MultiStateModel):
    states = ("S", "A", "B")
    a: float
    b: float
    recovery: float = 1.0  # of B

    def rates(self, k, q):
        return {
            ("S", "A"): self.a * q["A"],
            ("S", "B"): self.b * q["B"],
            ("A", "S"): 1.0,
            ("B", "S"): self.recovery,
        }


class Cooperating(jb.MultiStateModel):
    """Each of two diseases makes its hosts `boost` times as susceptible to the other."""

    states = ("S", "A", "B", "AB")
    infection: float
    boost: float

    def rates(self, k, q):
        a, b = (self.infection * (q[alone] + q["AB"]) for alone in "AB")
        caught = {
            ("S", "A"): a,
            ("S", "B"): b,
            ("B", "AB"): self.boost * a,
            ("A", "AB"): self.boost * b,
        }
        return caught | dict.fromkeys([("A", "S"), ("B", "S"), ("AB", "A"), ("AB", "B")], 1.0)


class Naming(jb.MultiStateModel):
    """The naming game, in which the committed, Z, say A for ever."""

    states = ("B", "A", "AB", "Z")

    def rates(self, k, q):
        a, b = (q["A"] + q["Z"]) / k, q["B"] / k
        both = q["AB"] / k
        return {
            ("B", "AB"): a + both / 2,
            ("A", "AB"): b + both / 2,
            ("AB", "A"): 1.5 * a + both,
            ("AB", "B"): 1.5 * b + both,
        }


class Immune(jb.MultiStateModel):
    """SIS among nodes of which some, R, never catch it."""

    states = ("S", "I", "R")
    infection: float

    def rates(self, k, q):
        return {("S", "I"): self.infection * q["I"], ("I", "S"): 1.0}


class Zealots(jb.MultiStateModel):
    """Noisy voters, and zealots who count as A."""

    states = ("B", "A", "Z")
    noise: float

    def rates(self, k, q):
        for_a = (q["A"] + q["Z"]) / k
        return {("B", "A"): self.noise + for_a, ("A", "B"): self.noise + 1 - for_a}


class Cyclic(jb.MultiStateModel):
    """Rock, paper and scissors. In the mean field they circle below the mutation rate k/18."""

    states = ("R", "P", "S")
    mutation: float

    def rates(self, k, q):
        beaten = {("R", "P"), ("P", "S"), ("S", "R")}
        return {
            (old, new): self.mutation + ((old, new) in beaten) * q[new] ** 2 / k
            for old in self.states
            for new in self.states
            if old != new
        }


@functools.cache
def reversed_states(model):
    """The same class, with its states listed backwards."""
    return type(f"Reversed{model.__name__}", (model,), {"states": model.states[::-1]})


def excess_degree(network):
    return float(network.moment(2) / network.mean - 1)


def blume_capel_field(k, temperature, closure="ame"):
    """The D at which the disordered state turns unstable: Bethe's, or the mean field's."""
    coupling = 1 / temperature
    if closure == "mf":
        return temperature * np.log(2 * (k * coupling - 1))
    w = 1 / (2 * ((k - 1) * np.sinh(coupling) - np.cosh(coupling)))
    return temperature * (
        (k - 1) * np.log((1 + 2 * w * np.cosh(coupling)) / (1 + 2 * w)) - np.log(w)
    )


def epidemic_growth(model, network, immune=0.0):
    """The growth rate and the reproduction number of SIR or SEIR."""
    b, g, reach = model.infection, model.recovery, (1 - immune) * excess_degree(network)
    if hasattr(model, "onset"):
        s = model.onset
        rate = max(np.roots([1, s + b + g, s * (b + g - b * reach)]).real.max(), -s)
    else:
        rate = b * (reach - 1) - g
    return max(rate, -g), reach * b / (b + g)


def committed_threshold():
    """The share of the committed at which the mean field of `Naming` loses its majority for B."""

    def committed(both):
        def imbalance(z):
            # The balance of B is quadratic in it, and this is that of A.
            linear = 1 - 2 * both
            b = (linear + np.sqrt(linear**2 - 4 * both**2)) / 2
            a = 1 - z - both - b
            return both * (1.5 * (a + z) + both) - a * (b + both / 2)

        return brentq(imbalance, 0, 0.2, xtol=1e-15)

    return -minimize_scalar(lambda both: -committed(both), bounds=(0.05, 0.2)).fun
