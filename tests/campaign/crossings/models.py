"""Models as a user writes them: a scheme from a small pool, with random rates on top."""

import functools
import hashlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import jaxbin as jb
from tests.campaign import between, pick

# How a rate may depend on the degree k and on the number x of neighbours that its move counts.
FORMS = {
    "linear": lambda k, x: x,
    "share": lambda k, x: 2 * jb.models.share(x, k),
    "saturating": lambda k, x: 2 * x / (1 + x),
    "square": lambda k, x: x**2 / 2,
    "inhibited": lambda k, x: 1 / (1 + x),
}

STATE_NAMES = (
    ("S", "I", "R", "D", "V", "W"),
    ("z", "y", "x", "w", "v", "u"),
    ("1", "0", "3", "2", "01", "1.0"),
    ("not ill", "ill/bad", "_gone", "$5 $^", "é→ü", "ill_bad"),
    ("density", "error", "ts", "status", "by_group", "None"),
)


class Move(NamedTuple):
    old: int
    new: int
    counted: tuple[int, ...] = ()


class Weights(NamedTuple):
    """The parts of one move's rate: its own, one for each of `FORMS`, and that of a pair."""

    spontaneous: float
    forms: tuple[float, ...]
    pair: float


def sum_of_forms(model, moves, k, count):
    """`drive` scales what neighbours add to the first move, and `relief` all of the last move."""
    rates = {}
    for move, weights in zip(moves, model.weights, strict=True):
        x = sum(count(state) / (1 + place) for place, state in enumerate(move.counted))
        parts = zip(weights.forms, FORMS.values(), strict=True)
        social = sum(weight * form(k, x) for weight, form in parts) if move.counted else 0.0
        rate = weights.spontaneous + social * (model.drive if move == moves[0] else 1.0)
        rates[move.old, move.new] = rate * (model.relief if move == moves[-1] else 1.0)
    return rates


def step(model, moves, k, count):
    return {(0, 1): 1.0 * (count(1) >= model.drive * (1 + model.relief * k) / 2), (1, 0): 0.0}


def by_the_neighbour(model, k, q, k_other, q_other):
    up, down = (weights.pair for weights in model.weights)
    return model.drive * up * (1 + q_other) / k_other, model.relief * down / k


def by_both_ends(model, k, q, k_other, q_other):
    up, down = (weights.pair for weights in model.weights)
    return model.drive * up * (1 + q_other) / (k + k_other), model.relief * down / (1 + q * k_other)


class Scheme(NamedTuple):
    """States go by number here. The first move is the one that spreads."""

    moves: tuple[Move, ...]
    named: bool = True
    rates: Callable = sum_of_forms
    pair_rates: Callable | None = None

    @property
    def size(self):
        return 1 + max(max(move.old, move.new) for move in self.moves)

    @property
    def seed_state(self):
        return min(state for move in self.moves for state in move.counted)

    @property
    def is_cyclic(self):
        return len({move.old for move in self.moves}) == self.size


def scheme(*moves, **options):
    return Scheme(tuple(Move(old, new, tuple(counted)) for old, new, *counted in moves), **options)


# Each move is (old, new, *counted states). Every scheme compiles programs of its own.
SCHEMES = {
    "cycle of 3": scheme((0, 1, 1), (1, 2), (2, 0)),
    "two states": scheme((0, 1, 1), (1, 0, 0), named=False),
    "fork of 4": scheme((0, 1, 1, 2), (1, 2), (1, 3), (2, 3)),
    "pair": scheme((0, 1, 1), (1, 0, 0), named=False, pair_rates=by_the_neighbour),
    "cycles of 5": scheme((0, 1, 2), (1, 2), (2, 3), (2, 4), (4, 1), (3, 0)),
    "two names": scheme((0, 1, 1), (1, 0)),
    "dead end of 3": scheme((0, 1, 1), (1, 2, 1, 2)),
    "cycle of 4": scheme((0, 1, 2), (1, 2), (2, 3), (3, 0, 2)),
    "pair, both ends": scheme((0, 1, 1), (1, 0), named=False, pair_rates=by_both_ends),
    "rivals": scheme((0, 1, 1), (1, 2), (2, 0, 0)),
    "dead ends of 5": scheme((0, 1, 1), (0, 4), (1, 2), (1, 3), (2, 0)),
    "threshold": scheme((0, 1, 1), (1, 0), named=False, rates=step),
    "game": scheme((0, 1, 1), (1, 0, 0), named=False, pair_rates=jb.models.Game.pair_rates),
}
GENERAL = tuple(name for name in SCHEMES if name not in ("threshold", "game"))


def draw_weights(rng, scheme, always_moving):
    """With `always_moving`, every move has a spontaneous part."""

    def draw(move):
        form = pick(rng, "linear", *FORMS)
        spontaneous = always_moving or not move.counted or rng.random() < 0.4
        return Weights(
            between(rng, 0.2, 1.2) * (0.4 if move.counted else 1) * spontaneous,
            tuple(between(rng, 0.4, 1.5) * (name == form) for name in FORMS),
            between(rng, 0.2, 1),
        )

    return tuple(map(draw, scheme.moves))


@functools.cache
def model_class(name, order, names):
    """The class that lists the states in this `order`, with these `names` or with none.

    A state beyond those of the scheme has a way out, and none in.
    """
    scheme = SCHEMES[name]

    def named_rates(self, k, q):
        rates = scheme.rates(self, scheme.moves, k, lambda state: q[names[state]])
        rates |= {(spare, 0): self.weights[0].pair for spare in order if spare >= scheme.size}
        return {(names[old], names[new]): rate for (old, new), rate in rates.items()}

    def rates(self, k, q):
        found = scheme.rates(self, scheme.moves, k, lambda state: q if state == order[1] else k - q)
        return found[order], found[order[::-1]]

    def pair_rates(self, k, q, k_other, q_other):
        if order == (0, 1):
            return scheme.pair_rates(self, k, q, k_other, q_other)
        return scheme.pair_rates(self, k, k - q, k_other, k_other - q_other)[::-1]

    if names:
        base, body = jb.MultiStateModel, {"states": tuple(names[state] for state in order)}
    elif scheme.pair_rates:
        base, body = jb.PairModel, {"pair_rates": pair_rates}
    else:
        base, body = jb.Model, {}
    title = "Drawn" + hashlib.sha256(repr((name, order, names)).encode()).hexdigest()[:8]
    body |= {
        "__module__": __name__,
        "__annotations__": {"drive": float, "relief": float, "weights": tuple},
        "rates": named_rates if names else rates,
    }
    globals()[title] = type(base)(title, (base,), body)  # pickle finds a class by its name
    return globals()[title]


def payoff_of(weights):
    return np.array([[part.pair, -sum(part.forms)] for part in weights])
