"""Independent long runs whose length can be doubled again and again, in constant memory."""

import numpy as np

from jaxbin.simulation.graphs import Graphs, draw_graph
from jaxbin.simulation.process import Record, evolve
from jaxbin.simulation.runs import spread
from jaxbin.simulation.states import Start, draw_states, word_count
from jaxbin.simulation.table import Table


def stored_states(size: int) -> int:
    """How many earlier states a run keeps: a power of two, and fewer where they are large."""
    return min(max(2**27 >> size.bit_length(), 256), 4096)


class Chains:
    """Runs from time 0 to `duration`, sampled evenly into arrays shaped (runs, samples).

    With `restart`, a run that is absorbed goes on from one of its own earlier states.
    """

    def __init__(
        self,
        table: Table,
        graphs: Graphs,
        start: Start,
        rngs: np.ndarray,
        samples: int,
        restart: bool,
        threads: int | None,
    ) -> None:
        runs, size = len(rngs), graphs.ensemble.size
        self._table, self._threads = table, threads
        self._rngs = rngs
        self._graphs = [graphs.graph] * runs
        self._words = np.empty((runs, word_count(size)), np.int64)
        self.density, self.active_links = np.empty((2, runs, samples))
        self.work, self.frozen = np.zeros(runs, np.int64), np.zeros(runs, bool)

        def prepare(first: int, last: int, signal: np.ndarray) -> None:
            for run in range(first, last):
                self._graphs[run] = draw_graph(graphs, rngs[run], signal)
                self._words[run] = draw_states(start, run, size, rngs[run])

        spread(prepare, runs, threads=threads, progress=False)
        self._past = np.repeat(self._words[:, None], stored_states(size) if restart else 0, axis=1)
        self.duration = 1 / float(table.peak.max() or 1)
        self._advance(0)

    def double(self) -> None:
        """Run for as long again, and keep every second sample."""
        half = self.density.shape[1] // 2
        for series in (self.density, self.active_links):
            series[:, :half] = series[:, 1::2]
        self._advance(half)
        self.duration *= 2

    def _advance(self, sample: int) -> None:
        """Run for `duration`, and write from `sample` on. The process has no memory of clocks."""
        ts = np.linspace(0, self.duration, self.density.shape[1] - sample + 1)[1:]

        def work(first: int, last: int, signal: np.ndarray) -> None:
            for run in range(first, last):
                series = self.density[run, sample:], self.active_links[run, sample:]
                record, rng = Record(ts, *series, self._past[run]), self._rngs[run].copy()
                spent, self.frozen[run] = evolve(
                    self._table, self._graphs[run], self._words[run], record, rng, signal
                )
                self.work[run] += spent
                self._rngs[run] = rng

        spread(work, len(self._rngs), threads=self._threads, progress=False)
