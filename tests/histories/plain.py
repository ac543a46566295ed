"""The likelihood of a history, written the slow and plain way."""

import itertools

import numpy as np

from tests.links.plain import states_of


def log_likelihood(plain, model, start, events, end):
    """Between any two dates nothing changes. A move has the rate of the stretch before it."""
    names, states, total = states_of(model), np.array([start]), 0.0
    dates = np.unique([0, end, *plain.dates(model, end), *events["time"]])
    for before, after in itertools.pairwise(dates):
        rates = plain.rates(model, (before + after) / 2, states)[0]
        total -= rates.sum() * (after - before)
        for row in events[events["time"] == after].itertuples():
            total += np.log(rates[row.node, names.index(row.new)])
            states[0, row.node] = names.index(row.new)
    return total
