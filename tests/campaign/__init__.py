"""Random requests, each checked against a closed form or a second route.

`python -m tests.campaign` runs hundreds of them; the tests run a few.
"""

import warnings

import numpy as np


def attempt(trial, seed):
    """None if the trial with this seed passes, and otherwise what went wrong."""
    notes = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            trial(np.random.default_rng(seed), notes.append)
        except Exception as error:
            return f"{trial.__name__}, seed {seed}: {' '.join(notes)}\n    {error!r:.600}"
    return None


def pick(rng, *options):
    return options[rng.integers(len(options))]


def between(rng, low, high):
    """A number whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))
