"""What a second, different problem costs once one has been compiled."""

import functools

from benchmarks.case import Row
from benchmarks.fresh import Figure
from benchmarks.process import python_process

_SETUP = """
import jax, numpy as np, jaxbin as jb
class Contagion(jb.Model):
    infection: float
    def rates(self, k, q):
        return 0.01 + self.infection * q / (1 + 0.05 * q), 1.0
class Saturating(Contagion):
    def rates(self, k, q):
        return self.infection * q / (1 + 0.05 * q), 1.0
def broad(k_max):
    return jb.Degrees.power_law(2.5, 2, k_max)
sis, ts = jb.models.SIS(0.4, spontaneous=0.01), np.linspace(0, 10, 21)
compiled = []
def record(event, _, fun_name=None, **__):
    if event.endswith("backend_compile_duration"):
        compiled.append(fun_name)
jax.monitoring.register_event_duration_secs_listener(record)
def compiles(k_max):
    before = len(compiled)
    jb.solve(sis, broad(k_max), ts, initial=0.05)
    return len(compiled) > before
"""
_CALLS = {
    "solve": "jb.solve({model}, {net}, {ts}, initial=0.05)",
    "steady_state": "jb.steady_state({model}, {net}, initial=0.3)",
    "fluctuations": "jb.fluctuations({model}, {net}, initial=0.3)",
    "fluctuations(ts)": "jb.fluctuations({model}, {net}, {ts}, initial=0.05)",
    "langevin": "jb.langevin({model}, {net}, {ts}, initial=0.05, size=1e4, runs=10, seed=0)",
}
_CHANGES = {"model": "Contagion(0.4)", "net": "broad(11)", "ts": "np.linspace(0, 10, 23)"}


def second_problems() -> list[Row]:
    """The slowest of three first calls: with another model class, network and number of times."""
    rows = []
    for name, template in _CALLS.items():
        call = functools.partial(template.format, model="sis", net="broad(10)", ts="ts")
        with python_process(_SETUP) as run:
            first = run(call()).seconds
            later = max(run(call(**{key: value})).seconds for key, value in _CHANGES.items())
        rows.append(
            Row(f"`{name}`, a new model, network or `ts`", "the first call", later, first, 10)
        )
    call = "jb.critical_point({}, broad(10), 'infection', bracket=(0.02, 3))".format
    with python_process(_SETUP) as run:
        first, later = (run(call(m)).seconds for m in ("jb.models.SIS(1.0)", "Saturating(1.0)"))
    return [*rows, Row("`critical_point`, a new model", "the first call", later, first, 5)]


def compilations() -> Figure:
    with python_process(_SETUP) as run:
        count = run("sum(map(compiles, range(10, 41)))").value
    return Figure("calls of `solve` that compile, for largest degrees 10 to 40", count, "calls", 8)


CASES = [second_problems, compilations]
