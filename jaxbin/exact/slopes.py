"""Derivatives of the mean of the runs, without bias.

For any quantity f of a run, d E[f]/dθ = Cov(f, d log L/dθ), where L is the likelihood of the run up
to the time of f. The runs are made again from their seeds, a few at a time, and replayed.

Forward, each run adds up one number for each time. In reverse, its weights are known from the
cotangent, and all runs add into one sum, whose gradient is that in every parameter.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
from jaxtyping import Float

from jaxbin.core.progress import progress_bar
from jaxbin.exact.averages import Averages, ByGroup, ByRun, by_run
from jaxbin.exact.group_sums import summed_over_runs, weighed_by_run
from jaxbin.exact.request import Inputs, Setting
from jaxbin.exact.scores import Leaves, Scores
from jaxbin.histories.replay import Ledgers, TermTable
from jaxbin.histories.terms import Form, form_of
from jaxbin.models._per_group import varies_by_group
from jaxbin.networks.groups import groups_of
from jaxbin.networks.links import links_of
from jaxbin.simulation.census import Batches
from jaxbin.simulation.events import Logs, empty_logs, with_room
from jaxbin.simulation.flows import Counter
from jaxbin.simulation.graphs import Graph, draw_graph
from jaxbin.simulation.plan import PlannedRuns
from jaxbin.simulation.runs import share_runs, was_stopped
from jaxbin.simulation.states import word_count

Means = tuple[ByRun[np.ndarray], ByGroup[np.ndarray]]
ByTime = Float[np.ndarray, "runs times"]

# A part has about so many moves, nodes and samples, and a wave so many parts. Neither depends on
# the threads, so neither does the order of any sum.
_PART, _WAVE, _FEWEST_PARTS = 2**18, 16, 4


@dataclasses.dataclass
class _Part:
    """Some runs that have been made again. `ts` has a finite last time for each."""

    planned: PlannedRuns
    graphs: Sequence[Graph]
    logs: Logs
    found: ByRun[np.ndarray]
    ts: ByTime

    def ledgers(self, entries: np.ndarray, forward: bool) -> Ledgers:
        ends = self.ts[:, -1].copy()
        return Ledgers(self.planned.plan.ts, ends, entries, forward, np.empty(0, np.int64))


class Slopes:
    """The derivatives of the `averages` of concrete inputs, in some of their leaves."""

    def __init__(
        self,
        setting: Setting,
        with_leaves: Callable[[Leaves], Inputs],
        leaves: Leaves,
        averages: Averages[np.ndarray],
        in_initial: bool,
    ) -> None:
        inputs = with_leaves(leaves)
        self._setting, self._planned = setting, setting.planned(inputs)
        self._means: Means = jax.tree.map(np.nan_to_num, (averages.whole, averages.groups))
        self._moves = np.ascontiguousarray(averages.moves).view(np.int64).ravel()
        self._form = _form(setting, inputs, self._planned, in_initial)
        self.scores, self._room = Scores(setting, self._form, with_leaves, leaves), 0

    def pushed(self, changes: Leaves) -> Means:
        """The change of the means."""
        self.scores.look_for_the_rest(changes)
        total = jax.tree.map(np.zeros_like, self._means)
        for wave in self._waves():
            if self.scores.unseen:
                break
            parts, tables = zip(*self._on_threads(self._listed, wave), strict=True)
            self.scores.push(tables, changes)
            for sums in self._on_threads(self._covariances, list(zip(parts, tables, strict=True))):
                total = jax.tree.map(np.add, total, sums)
        return jax.tree.map(lambda each: each / (self._setting.runs - 1), total)

    def pulled(self, weights: Means) -> list[np.ndarray]:
        """The gradient of the means times these weights."""
        self.scores.look_for_the_rest(None)
        work, gradients = functools.partial(self._weighed, weights), []
        for wave in self._waves():
            gradients.append(self.scores.pulled(self._on_threads(work, wave)))
            gradients = [jax.tree.map(lambda *each: sum(each), *gradients)]
            if self.scores.unseen and self._setting.throw:
                break
        return [each / (self._setting.runs - 1) for each in gradients[0]]

    def _waves(self) -> Iterator[list[range]]:
        runs, plan = self._setting.runs, self._planned.plan
        size, degrees, counts, _ = plan.graphs.ensemble
        work = self._moves.mean() + size + 4 * plan.ts.size
        if not plan.graphs.graph.indptr.size:  # each run has a graph of its own
            work += degrees @ counts / 4
        step = max(int(min(_PART / work, -(-runs // _FEWEST_PARTS))), 1)
        parts = [range(first, min(first + step, runs)) for first in range(0, runs, step)]
        count = int(np.clip(_WAVE * _PART / (step * work), 2, _WAVE))
        with progress_bar(runs, "solve: derivative") as bar:
            for first in range(0, len(parts), count):
                yield (wave := parts[first : first + count])
                bar.update(sum(map(len, wave)))

    def _on_threads(self, work: Callable, items: Sequence) -> list:
        found: list = [None] * len(items)

        def some(first: int, last: int, signal: np.ndarray) -> None:
            for place in range(first, last):
                found[place] = work(items[place], signal)

        share_runs(some, len(items), threads=self._setting.threads, progress=False)
        return found

    def _again(self, runs: range, signal: np.ndarray) -> _Part:
        planned = self._planned.part(runs.start, runs.stop)
        plan, scheme, count = planned.plan, planned.simulator.scheme, len(runs)
        counted = empty_logs(count)._replace(counts=self._moves[runs.start : runs.stop])
        logs = with_room(counted, word_count(plan.graphs.ensemble.size, plan.bits))
        found, counter = (
            planned.room(),
            Counter(self._setting.flows, scheme, None, count, plan.ts.size),
        )
        batches = Batches(None, scheme.weights, count, plan.ts.size)
        planned.work(found, logs, counter, batches)(0, count, signal)
        if was_stopped(signal):
            raise KeyboardInterrupt
        if not np.array_equal(logs.counts, counted.counts):
            raise RuntimeError(
                "The runs did not repeat themselves for their derivative. Do the rates read a "
                "variable that has changed since, or a random number?"
            )
        graphs = [plan.graphs.graph]
        if not graphs[0].indptr.size:
            graphs = [draw_graph(plan.graphs, rng.copy(), signal) for rng in plan.rngs]
        ts = np.minimum(plan.ts, self._horizons(logs)[:, None])
        return _Part(planned, graphs, logs, by_run(planned, found, counter), ts)

    def _horizons(self, logs: Logs) -> np.ndarray:
        """For a last time of inf, one by which a run at rest has met every rate that it will."""
        ts, calendar = self._planned.plan.ts, self._form.calendar
        if ts[-1] < np.inf:
            return np.full(len(logs.counts), ts[-1])
        last = np.where(logs.counts > 0, np.append(0.0, logs.times)[logs.starts[1:]], 0.0)
        dates = np.hstack([0, ts[ts < np.inf], self._form.reading.switches])
        return np.maximum(last, dates.max()) + calendar.changes["time"][-1:].sum()

    def _terms(self, part: _Part, entries: np.ndarray, signal: np.ndarray) -> TermTable:
        ledgers = part.ledgers(entries, forward=False)
        table = self._form.terms(part.graphs, part.logs, ledgers, signal, self._room)
        self._room = len(table.labels)
        return table

    def _listed(self, runs: range, signal: np.ndarray) -> tuple[_Part, TermTable]:
        part = self._again(runs, signal)
        return part, self._terms(part, np.zeros((*part.ts.shape, 2)), signal)

    def _covariances(self, listed: tuple[_Part, TermTable], signal: np.ndarray) -> Means:
        """The sums of (f − its mean)·(the change of log L) over the runs of a part."""
        part, table = listed
        ledgers = part.ledgers(np.zeros((*part.ts.shape, 2)), forward=True)
        self._form.follow(part.graphs, part.logs, ledgers, table, signal)
        sums = ledgers.entries.cumsum(1)
        scores = sums[..., 0] * part.ts + sums[..., 1]
        whole = jax.tree.map(lambda f: np.einsum("rt,rt...->t...", scores, f), part.found)
        groups = summed_over_runs(part.planned, part.logs, scores, self._setting.flows)
        return jax.tree.map(
            lambda total, mean: total - np.einsum("t,t...->t...", scores.sum(0), mean),
            (whole, groups),
            self._means,
        )

    def _weighed(self, weights: Means, runs: range, signal: np.ndarray) -> TermTable:
        """The terms of Σ (weights·(f − its mean))·log L over the runs of a part."""
        part = self._again(runs, signal)
        factors = weighed_by_run(part.planned, part.logs, weights[1])
        for weight, f in zip(*map(jax.tree.leaves, (weights[0], part.found)), strict=True):
            factors += (weight * f).reshape(*factors.shape, -1).sum(-1)
        for weight, mean in zip(*map(jax.tree.leaves, (weights, self._means)), strict=True):
            factors -= (weight * mean).reshape(len(mean), -1).sum(-1)
        entries = np.dstack([factors * part.ts, factors])[:, ::-1].cumsum(1)[:, ::-1]
        return self._terms(part, np.ascontiguousarray(entries), signal)


def _form(setting: Setting, inputs: Inputs, planned: PlannedRuns, in_initial: bool) -> Form:
    if len(planned.plan.waits):
        raise ValueError(
            "Exact has no derivative from a start that continues a simulation with a Duration, "
            "since some of its times were drawn before. Start from shares, or from a dict by node."
        )
    groups, model = groups_of(setting.graph), planned.simulator.periods.model
    by_group = groups and varies_by_group((model, inputs.initial if in_initial else None))
    of_node = groups._of_node if groups and by_group else None
    form = form_of(model, links_of(setting.graph), of_node, planned.plan.ts[-1], together=False)
    return form._replace(reading=form.reading._replace(with_starts=in_initial))
