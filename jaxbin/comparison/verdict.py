"""Whether the theory can be trusted on a graph, from the misses that were just measured."""

from typing import NamedTuple

import numpy as np

from jaxbin.comparison.compare import Comparison

# A miss is small up to this share of the nodes, or of the highest density if that is less.
_SMALL, _SMALL_PART = 0.02, 0.2
_ERRORS = 2


class Verdict(NamedTuple):
    """Each theory's worst miss of any state's share, what follows, and the likely causes."""

    misses: dict[str, float]
    sentences: list[str]
    causes: list[str]


def judge(comparison: Comparison) -> Verdict:
    """The verdict. It has no words for random graphs, which are what the theory is about."""
    runs = np.array(list(comparison.simulation.shares.values()))
    misses = {
        name: float(np.abs(np.array(list(found.shares.values())) - runs.mean(1)).max())
        for name, found in (comparison.theory | comparison.grouped).items()
    }
    judged = {name: misses[name] for name in ("ame", *comparison.grouped) if name in misses}
    if comparison.structure is None or not judged:
        return Verdict(misses, [], [])
    error = runs.std(1, ddof=1).max() / np.sqrt(runs.shape[1])
    small = min(_SMALL, _SMALL_PART * abs(comparison.simulation.density.mean(0)).max())
    allowed, plain = small + _ERRORS * error, judged.pop("ame", None)
    sentences = []
    if plain is not None:
        quality = "agrees with the simulation" if plain <= allowed else "is unreliable here"
        sentences.append(f"From the degrees alone the theory {quality}: ame misses by {plain:.3f}.")
    agrees = plain is not None and plain <= allowed
    if judged and not agrees:
        best = min(judged, key=judged.__getitem__)
        sentences.append(
            f"Grouped {best} it agrees, to {judged[best]:.3f}. Use jaxbin.Groups(graph, "
            f"by={best.removeprefix('by ')!r})."
            if judged[best] <= allowed
            else f"Groups do not mend that: {best} it misses by {judged[best]:.3f}."
        )
    if not agrees and all(miss > allowed for miss in judged.values()):
        sentences.append(
            "Use the exact process: simulate, or closure=jaxbin.Exact(runs, seed) in solve and "
            "fit, which has gradients too."
        )
    if error > small:
        sentences.append(
            f"The simulation's own error is {error:.3f}. Raise --runs to judge finely."
        )
    return Verdict(misses, sentences, [] if agrees else comparison.structure.causes_of_error())
