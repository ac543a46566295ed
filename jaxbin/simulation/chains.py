"""Independent long runs whose length can be doubled again and again, in constant memory."""

import math
from typing import NamedTuple

import numpy as np

from jaxbin.networks.groups import Groups
from jaxbin.simulation.census import new_census, weighed
from jaxbin.simulation.counts import counts_with_every_state
from jaxbin.simulation.graphs import Graph
from jaxbin.simulation.record import Log, Record
from jaxbin.simulation.runs import share_runs
from jaxbin.simulation.simulator import Simulator, run_events
from jaxbin.simulation.states import draw_states, pack, random_start, unpack
from jaxbin.simulation.timers import new_timers

LONGEST = 1e300
# After this many doublings, a stretch lies well within the first quarter of the run.
_DOUBLINGS_TO_FORGET = 3


class RunSettings(NamedTuple):
    """What to run, on any graph. `absorbing[s]` says that nothing happens with all in state s.

    `initial` has the share of each state, by group if they differ, and `weights` its weight in the
    density. A run has died out when no node is in an `active` state. The graph may be a part of the
    user's, whose nodes have these `numbers` there.
    """

    simulator: Simulator
    active: np.ndarray
    peak: np.ndarray
    absorbing: tuple[bool, ...]
    initial: np.ndarray
    weights: np.ndarray
    threads: int | None
    groups: Groups | None = None
    numbers: np.ndarray | None = None

    @property
    def can_die_out(self) -> bool:
        """Whether a run can be absorbed, or lose its last active node."""
        return any(self.absorbing) or not self.active.all()

    def chances(self, nodes: np.ndarray) -> np.ndarray:
        """The chance of each state, for each of these nodes at the start."""
        if self.groups and self.initial.ndim > 1:
            return self.initial[:, self.groups._of_node[nodes]]
        return np.broadcast_to(self.initial[:, None], (len(self.initial), nodes.size))

    def draw(self, nodes: np.ndarray, rngs: np.ndarray) -> np.ndarray:
        """A start of these nodes for each generator: as `initial`, but never one that is over."""
        size, bits, active = nodes.size, self.simulator.bits, self.active

        def states_to_restart(counts: np.ndarray) -> np.ndarray | None:
            """The states that would keep a run with these counts going, unless it needs none."""
            commonest = counts.argmax()
            if counts[active].any() and not (
                counts[commonest] == size and self.absorbing[commonest]
            ):
                return None
            return active & (np.arange(counts.size) != commonest)

        if self.initial.ndim == 1:
            counts = counts_with_every_state(self.initial, size)
            if (wanted := states_to_restart(counts)) is not None:
                counts[counts.argmax()] -= 1
                counts[np.where(wanted, self.initial, -1).argmax()] += 1
            start = random_start(counts)._replace(exact=True)
            return np.array([draw_states(start, 0, size, bits, rng) for rng in rngs])
        # Exact counts would round the seeds of small groups away.
        start = random_start(chances := self.chances(nodes), np.arange(size))
        drawn = unpack(
            np.array([draw_states(start, 0, size, bits, rng) for rng in rngs]), size, bits
        )
        for states in drawn:
            if (
                wanted := states_to_restart(np.bincount(states, minlength=active.size))
            ) is not None:
                state, node = divmod(np.where(wanted[:, None], chances, -1).argmax(), size)
                states[node] = state
        return pack(drawn, bits)


def stored_states(size: int) -> int:
    """How many earlier states a run keeps: a power of two, and fewer where they are large."""
    return min(max(2**27 >> size.bit_length(), 256), 4096)


class Chains:
    """Runs from time 0 to `duration`, sampled evenly into arrays shaped (runs, samples).

    `shares` has one more axis, for the states.

    A run that is absorbed goes on from one of its own earlier states. `restarts` counts how often
    each did so in the last stretch, whose length is `last_stretch`.

    The stored states are a population, in which those that live longer leave more copies. If few
    restarts renew it, it soon descends from one ancestor, and may lose a part of the graph for
    good. So until a run has done the work `warm_up`, such a store is reset to the first state.
    Later it is renewed as often as the restarts allow, since each renewal is a step of selection.
    """

    def __init__(
        self,
        process: RunSettings,
        graphs: list[Graph],
        words: np.ndarray,
        rngs: np.ndarray,
        samples: int,
        warm_up: float = 0.0,
    ) -> None:
        self.process, self.words, self._graphs, self._rngs = process, words, graphs, rngs
        self.shares = np.empty((len(rngs), samples, len(process.absorbing)))
        self.active_links = np.empty((len(rngs), samples))
        self.work, self.restarts, self.frozen = np.zeros((3, len(rngs)), np.int64)
        stored = min(stored_states(graphs[0].size), samples // 4) * process.can_die_out
        self._first, self._warm_up, self._last_reset = words.copy(), warm_up, 0.0
        self._past = np.repeat(words[:, None], stored, axis=1)
        self.duration = 1 / float(process.peak.max() or 1)
        self._by_leg: list[np.ndarray] = []
        self._advance(0)

    @property
    def by_group(self) -> np.ndarray:
        """Each run's mean density by group, without the first quarter of the run."""
        return (self._by_leg[0] + 2 * self._by_leg[-1]) / 3

    @property
    def warm(self) -> bool:
        """Whether the last reset of the store is long past."""
        return self.duration >= self._last_reset * 2**_DOUBLINGS_TO_FORGET

    def double(self) -> None:
        """Run for as long again, and keep every second sample."""
        if 0 < self.restarts.mean() < self._past.shape[1] and self.work.mean() < self._warm_up:
            self._past[:], self._last_reset = self._first[:, None], self.duration
        half = self.shares.shape[1] // 2
        for series in (self.shares, self.active_links):
            series[:, :half] = series[:, 1::2]
        self._advance(half)
        self.duration *= 2

    def run_until(self, work: float) -> None:
        """Double until a run has done this much work on average, or one has frozen."""
        while self.work.mean() < work and not self.frozen.any() and self.duration < LONGEST:
            self.double()

    def _advance(self, sample: int) -> None:
        """Run for `duration`, and write from `sample` on. The process has no memory of clocks."""
        self.last_stretch, count = self.duration, self.shares.shape[1] - sample
        # Run in pieces, each long enough to replace the stored states about twice. Each piece keeps
        # only its part of the samples.
        renewals = int(self.restarts.mean()) // max(self._past.shape[1], 1)
        pieces = math.gcd(1 << (renewals // 2).bit_length(), count)
        ts = np.linspace(0, self.last_stretch / pieces, count + 1)[1:]
        self.restarts[:] = 0
        groups, rules = self.process.groups, self.process.simulator.rules(self.process.active)
        censuses = [new_census(groups, self.process.weights) for _ in self._rngs]
        no_timers = new_timers(self.process.simulator.laws, 0)

        def work(first: int, last: int, signal: np.ndarray) -> None:
            for run in range(first, last):
                shares = np.empty((count, self.shares.shape[2]))
                past, log = self._past[run], Log(np.zeros(1, np.int64), np.zeros(2))
                record = Record(ts, shares, np.empty(count), past, censuses[run], log)
                graph, rng = self._graphs[run], self._rngs[run].copy()
                for kept in np.arange(sample, sample + count).reshape(pieces, -1):
                    spent, restarts, self.frozen[run], _ = run_events(
                        rules, graph, self.words[run], no_timers, record, rng, signal
                    )
                    self.shares[run, kept] = record.shares[pieces - 1 :: pieces]
                    self.active_links[run, kept] = record.active_links[pieces - 1 :: pieces]
                    self.work[run] += spent
                    self.restarts[run] += restarts
                self._rngs[run] = rng

        with self.process.simulator.explaining(self.process.numbers):
            share_runs(work, len(self._rngs), threads=self.process.threads, progress=False)
        if groups:
            sums = weighed(np.vstack([census.changes for census in censuses]), self.process.weights)
            self._by_leg = [*self._by_leg[-1:], sums / (pieces * count * groups.sizes)]
