"""A first call with programs on disk, without them, and in the release before they were kept."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.case import Row
from benchmarks.process import ROOT, python_process
from benchmarks.release import source_at

_RELEASE = "632f44a"
_ROUNDS = 2
_SETUP = """
import numpy as np, jaxbin as jb
class Saturating(jb.Model):
    infection: float
    def rates(self, k, q):
        return self.infection * q / (1 + 0.05 * q), 1.0
net, ts = jb.Degrees.power_law(2.5, 2, 10), np.linspace(0, 20, 21)
"""
# Each with its target.
_CALLS = {
    "solve": ("jb.solve({}, net, ts, initial=0.05).density", 6),
    "steady_state": ("jb.steady_state({}, net, initial=0.3).density", 6),
    "fluctuations": ("jb.fluctuations({}, net, initial=0.3).susceptibility", 6),
    "critical_point": ("jb.critical_point({}, net, 'infection', bracket=(0.02, 3)).value", 5),
}


def _first_call(name: str, model: str, cache: str, source: Path = ROOT) -> np.ndarray:
    """The seconds to import what the call needs, and those of the call."""
    with python_process(_SETUP, source, cache) as run:
        imports = run(f"jb.{name}.__name__").seconds
        return np.array([imports, run(_CALLS[name][0].format(model)).seconds])


def programs_on_disk() -> list[Row]:
    """The second process has another model than the one that filled the folder."""
    rows, sis = [], "jb.models.SIS(0.5)"
    with source_at(_RELEASE) as source:
        with python_process("import compileall", source) as run:
            run("compileall.compile_dir('jaxbin', quiet=1)")
        for name, (_, target) in _CALLS.items():
            times = []
            for _ in range(_ROUNDS):
                with tempfile.TemporaryDirectory() as cache:
                    empty, before = (
                        _first_call(name, sis, cache),
                        _first_call(name, sis, "0", source),
                    )
                    times.append((empty, before, _first_call(name, "Saturating(0.5)", cache)))
            empty, before, kept = np.min(times, 0)
            case = f"first `{name}`, degrees 2 to 10"
            rows += [
                Row(f"{case}, programs on disk", "an empty cache", kept[1], empty[1], target),
                Row("the same, with its imports", "an empty cache", kept.sum(), empty.sum(), 1),
                Row(f"{case}, empty cache", f"commit {_RELEASE}", empty[1], before[1], 1 / 1.3),
            ]
    return rows


CASES = [programs_on_disk]
