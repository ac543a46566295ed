"""The log-likelihood of a `History`, as plain JAX in the model's parameters."""

import dataclasses
from collections.abc import Hashable, Sequence

import numpy as np
from jaxtyping import Array, Float

from jaxbin.core import checks
from jaxbin.core.support import Call
from jaxbin.histories.history import History
from jaxbin.histories.moves import logs_of
from jaxbin.histories.replay import RATES, STAY, Ledgers
from jaxbin.histories.terms import Block, Form, Values, blocks_of, form_of
from jaxbin.models._base import Model
from jaxbin.models._densities import log_survival
from jaxbin.models._features import require_support
from jaxbin.models._parameters import check_domains, in_domains
from jaxbin.models._per_group import varies_by_group
from jaxbin.models._rates import as_model
from jaxbin.models._stages import Move
from jaxbin.models._timetable import schedules_in
from jaxbin.networks.adjacency import Adjacency, as_adjacency
from jaxbin.networks.degrees import Degrees, Network
from jaxbin.networks.groups import Groups, groups_of
from jaxbin.networks.links import Links, links_of
from jaxbin.simulation.general.layout import layout_of
from jaxbin.simulation.graphs import Graph
from jaxbin.simulation.runs import share_runs

# A move that is due this often is never made with a chance below one in a million.
_TOO_MANY_MISSED = 14.0

FIXED_SWITCHES = (
    "The likelihood of a History jumps as a switch passes a move, so the times of a Schedule must "
    "be fixed. To choose one, compare several in a loop."
)


@dataclasses.dataclass(frozen=True, eq=False)
class Prepared:
    """The terms of a history on one network, for all models of one form.

    `of_moves` has the term of each move, in the history's own `_order`.
    """

    history: History
    network: Adjacency | Groups | Links
    labels: Sequence[Hashable]
    form: Form
    blocks: list[Block]
    amounts: Float[np.ndarray, " terms"]
    of_moves: np.ndarray

    def log_likelihood(self, model: Model) -> Float[Array, ""]:
        """−∞ if the model cannot make a move, and NaN if it is not valid. It may be traced."""
        model = as_model(model, self.network)
        values, xp = Values(self.form, model), checks.numpy_for(model)
        with np.errstate(invalid="ignore"):
            total = sum((self.amounts[b.rows] * values.of(b)).sum() for b in self.blocks)
        return total * xp.where(in_domains(model) & (total != np.inf), 1.0, np.nan)

    def require_possible(self, model: Model) -> None:
        """Refuse a concrete model that is not valid, or under which the history cannot be."""
        check_domains(model := as_model(model, self.network))
        if not in_domains(model):
            raise ValueError(f"Every parameter must be finite, but the model is {model!r}.")
        values, name = Values(self.form, model), type(model).__name__
        is_possible = np.ones(len(self.amounts), bool)
        for block in self.blocks:
            if block.kind >= RATES:
                self._require_valid_rates(values, block, name)
            is_possible[block.rows] = np.isfinite(values.of(block))
        for place in np.flatnonzero(~is_possible[self.of_moves])[:1].tolist():
            raise ValueError(self._impossible(place, name))
        self._require_every_kind_of_move(values, name)

    def _require_valid_rates(self, values: Values, block: Block, name: str) -> None:
        sums = self.form.sums
        for new, rates in values.rates(block).items():
            for term in np.flatnonzero(~checks.in_range(rates, 0, np.inf))[:1].tolist():
                move = sums.scheme.describe(sums.scheme.moves.index((block.state, new)))
                raise ValueError(
                    f"{name}'s rate of {move} is {rates[term]:g}{self._where(block, term)}, which "
                    "this history comes to. Rates must be finite, and neither negative nor NaN."
                )

    def _where(self, block: Block, term: int) -> str:
        if not self.form.reading.listens[block.state]:
            return ""
        described = self.form.sums.describe(block.read[-1, term], block.read[:-1, term])
        return f" at {described if self.form.reading.reads_k else described.partition(', ')[2]}"

    def _impossible(self, place: int, name: str) -> str:
        history, row, states = (
            self.history,
            self.history._order[place],
            self.form.sums.scheme.states,
        )
        block = next(b for b in self.blocks if self.of_moves[place] in b.rows)
        term = int(np.flatnonzero(block.rows == self.of_moves[place])[0])
        time, node = history._table[["time", "node"]].astype(object).iloc[row]
        fault = (
            f"{history._row(row)} has {node!r} go from {states[block.state]!r} to "
            f"{states[block.new]!r} at time {time:g}, which {name} cannot do"
        )
        if block.kind == STAY:
            return f"{fault}: its Duration has no density at a length of {block.read[0, term]:g}."
        if not self.form.reading.listens[block.state]:
            return f"{fault}: the rate of that move is 0."
        return (
            f"{fault}: the rate is 0{self._where(block, term)}. The earlier move of a neighbour "
            "may be missing, or a link, or one of the initial_nodes; a move at the very same time "
            "does not count. If the cause can lie outside the network, add a constant to the rate."
        )

    @np.errstate(divide="ignore")
    def _require_every_kind_of_move(self, values: Values, name: str) -> None:
        """A line list of onsets alone would pass for an outbreak in which nobody recovers."""
        due: dict[Move, float] = dict.fromkeys(self.form.sums.scheme.moves, 0.0)
        for block in self.blocks:
            hazards = values.rates(block) if block.is_exposure else {}
            if block.kind == STAY:
                lengths, has_moved = block.read[0], block.new != block.state
                laws = values.laws(block).items()
                hazards = {new: -log_survival(law, lengths, has_moved) for new, law in laws}
            for new, hazard in hazards.items():
                due[block.state, new] += self.amounts[block.rows] @ np.asarray(hazard)
        made, scheme = {(b.state, b.new) for b in self.blocks}, self.form.sums.scheme
        for number, (move, count) in enumerate(due.items()):
            if count > _TOO_MANY_MISSED and move not in made:
                raise ValueError(
                    f"The history has no move {scheme.describe(number)}, where {name} expects "
                    f"{f'about {count:,.0f}' if count < np.inf else 'some'}, so those moves seem "
                    "to be missing. A History needs every move; for moves that were not observed, "
                    "fit jaxbin.Counts. If there really were none, lower that rate."
                )
            if count == np.inf:
                raise ValueError(
                    f"A node stays in {scheme.states[move[0]]!r} for longer than {name}'s Duration "
                    f"of {scheme.describe(number)} allows. Its move may be missing."
                )


def log_likelihood(model: Model, network: Network, history: History, throw: bool) -> Array:
    """As `Prepared.log_likelihood`. With `throw`, one that is not finite is an error."""
    prepared = prepare(model, network, history)
    if throw and not checks.is_traced(model):
        prepared.require_possible(model)
    total = prepared.log_likelihood(model)
    message = (
        "The history's log-likelihood is not finite: the model is not valid, or cannot make one "
        "of the moves. A call outside jit, vmap and grad names the row; throw=False returns it."
    )
    return checks.require(total, abs(total) < np.inf, message) if throw else total


def prepare(model: Model, network: Network, history: History) -> Prepared:
    """Replay the history. It keeps the result, for as long as the network and the form stay."""
    if isinstance(network, Degrees):
        raise ValueError(
            "A History needs a graph or Links, which say who is next to whom, and Degrees do not."
        )
    model, links, groups = as_model(model, network), links_of(network), groups_of(network)
    require_support(Call.HISTORY, model, network)
    for name, schedule in schedules_in(model).items():
        if checks.is_traced(schedule.times):
            raise ValueError(
                f"The times of {name}'s Schedule are traced. {FIXED_SWITCHES} Under jit, vmap and "
                "grad, make the Schedule inside your function, and pass only its values."
            )
    fixed = network if isinstance(network, Groups | Links) else as_adjacency(network)
    of_node = groups._of_node if groups and varies_by_group(model) else None
    form = form_of(model, links, of_node, history.end, together=True)
    kept = history._prepared
    if not (kept and _is_same_network(kept.network, fixed) and _is_same_form(kept.form, form)):
        history._prepared = kept = _replayed(history, fixed, form, type(model).__name__)
    return kept


def _is_same_network(first: object, second: object) -> bool:
    """A networkx graph may have been changed since the last call, so its content decides."""
    if not (isinstance(first, Adjacency) and isinstance(second, Adjacency)):
        return first is second
    links = all(map(np.array_equal, first[:2], second[:2]))
    return links and (first.labels == second.labels or list(first.labels) == list(second.labels))


def _is_same_form(first: Form, second: Form) -> bool:
    parts = (
        [np.asarray(part) for part in (form.places, *form.reading)] for form in (first, second)
    )
    return first.sums == second.sums and all(map(np.array_equal, *parts))


def _replayed(
    history: History, network: Adjacency | Groups | Links, form: Form, name: str
) -> Prepared:
    if links := links_of(network):
        layout, labels = layout_of(links), links._labels
        layout.require_contacts_by(np.array([history.end]))
        graph = layout.graph
    else:
        indptr, indices, labels = as_adjacency(network)
        graph = Graph(indptr.astype(np.int64), indices.astype(np.uint32))
    logs, runs = logs_of(history, form.sums.scheme, labels, name), len(history._runs)
    ledgers = Ledgers(
        ts=np.array([history.end]),
        ends=np.full(runs, history.end),
        entries=np.tile([history.end, 1.0], (runs, 1, 1)),
        forward=False,
        of_moves=np.empty(len(logs.new), np.int64),
    )
    tables = []

    def work(first: int, last: int, signal: np.ndarray) -> None:
        tables.append(form.terms([graph], logs, ledgers, signal))

    share_runs(work, 1, progress=False)
    table, count = tables[0], tables[0].used[0]
    blocks = list(blocks_of(table.labels[:count], table.read[:count]))
    amounts = table.amounts[:count].copy()
    return Prepared(history, network, labels, form, blocks, amounts, ledgers.of_moves)
