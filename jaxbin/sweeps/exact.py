"""Digests of a call in which labels keep every digit, and a `PerGroup` has no order."""

import json
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from jaxbin.sweeps import labels
from jaxbin.sweeps.fingerprint import Digester, Exactness
from jaxbin.sweeps.job import Job
from jaxbin.sweeps.text import function_name

_LABELS = ("initial_nodes", "seed")  # the keywords in which every number is a label


class ExactPart(NamedTuple):
    """A part's digest, its labels that rounding could confuse, and the sizes of its PerGroups."""

    digest: str
    roundable: set[labels.Number]
    group_counts: set[int]

    def is_contradicted(self, saved: str, now: str) -> bool:
        """Whether a file's description of the part has another label in the place of one."""
        others = labels.numbers_in(saved) - labels.numbers_in(now) - self.roundable
        return labels.round_alike(others, self.roundable)

    def is_confirmed(self, saved: str, now: str) -> bool:
        """Whether a file's description of the part is this call's, and has all its long labels."""
        long = set(filter(labels.is_long, self.roundable))
        spelt_out = long <= labels.numbers_in(saved)
        return not long or (spelt_out and json.loads(saved) == json.loads(now))


def exact_parts(
    job: Job, values: Mapping[str, object], options: Mapping[str, object], owners: Iterable[object]
) -> dict[str, ExactPart]:
    """The parts that `values` names. `options` has those that are not at their defaults."""
    parts = {}
    for name, value in values.items():
        digester = Digester(owners, exactness=Exactness.INTEGERS)
        if name == "options":
            value = {key: _keyword(digester, job, key, given) for key, given in options.items()}
        elif name == "grid":
            value = [
                (
                    axis.name,
                    digester.label(axis.keys),
                    _keyword(digester, job, axis.name, axis.values),
                )
                for axis in job.grid.axes
            ]
        elif name == "network":
            value = _keyword(digester, job, name, value)
        digester.exactness = Exactness.INTEGERS
        parts[name] = ExactPart(digester.digest(value), digester.roundable, digester.group_counts)
    return parts


def _keyword(digester: Digester, job: Job, name: str, value: object) -> str:
    """A table of edges, or a keyword of the user's own function, may hold labels as floats."""
    is_own = not function_name(job.analysis).startswith("jaxbin.") and name not in job.fields
    may_hold_labels = is_own or name == "network"
    digester.exactness = Exactness.WHOLE_NUMBERS if may_hold_labels else Exactness.INTEGERS
    return digester.label(value) if name in _LABELS else digester.digest(value)
