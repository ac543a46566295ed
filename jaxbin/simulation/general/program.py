"""A model's rates as a program for the interpreter, and what can be known of them beforehand."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxbin.core.limits import require_memory
from jaxbin.models._base import Model
from jaxbin.models._link_sums import LinkSums
from jaxbin.models._per_group import is_per_group
from jaxbin.models._schedule import is_schedule
from jaxbin.models._timetable import Timetable
from jaxbin.simulation.general.formulas import Formulas, Interval
from jaxbin.simulation.general.operations import Op
from jaxbin.simulation.general.translation import UntranslatableError, translate


class Program(NamedTuple):
    """The rows `first[s]` to `first[s + 1]` of `code` give the rates of the moves out of state s.

    The first registers hold a node's sums, as `places` fills them; then its k, if the program
    `reads_k`; then the `values` of the parameters, by period and class. `registers` has the rest.
    Of the `move_counts[s]` moves, move m leads to `targets[s, m]`, at the rate in the register
    `rates[s, m]`. If `bound` is finite, every rate is valid, and no node's total is above it.

    A state `listens` if its rates read k or any sum. Sets of states are bits: the rates of s read
    the sums from `reads[s]`, and with k they read the links from `hears[s]`. They ignore the links
    while no node is in `reads[s]`, if s is `calm_without` those; and while all nodes are in s, if
    it is `calm_alone`.
    """

    code: np.ndarray
    first: np.ndarray
    registers: np.ndarray
    values: np.ndarray
    places: np.ndarray
    sum_count: int
    reads_k: bool
    move_counts: np.ndarray
    targets: np.ndarray
    rates: np.ndarray
    listens: np.ndarray
    hears: np.ndarray
    reads: np.ndarray
    calm_without: np.ndarray
    calm_alone: np.ndarray
    bound: float


def as_program(
    periods: Timetable, sums: LinkSums, groups: np.ndarray, extent: Interval | None
) -> Program:
    """The program for classes of nodes in these `groups`. No sum ever leaves the `extent`."""
    scheme, states = sums.scheme, range(len(sums.scheme.states))
    formulas, of_move, values = _traced(periods, sums, groups)
    leaving = [[m for m, (old, _) in enumerate(scheme.moves) if old == s] for s in states]
    results = [[of_move[move] for move in moves] for moves in leaving]
    needed = formulas.needed_by(of_move)
    reads_k = sums.size in needed
    inputs = [term for term in range(formulas.inputs) if reads_k or term != sums.size]
    register = {term: place for place, term in enumerate(sorted({*inputs, *needed}))}
    code, first = _code(formulas, results, register)

    targets, rates = np.zeros((2, len(states), max(map(len, leaving))), np.uint32)
    for state, moves in enumerate(leaving):
        targets[state, : len(moves)] = [scheme.moves[move][1] for move in moves]
        rates[state, : len(moves)] = [register[term] for term in results[state]]

    def links_read(state: int, given: dict[int, int]) -> set[int]:
        return {term for term in formulas.inputs_of(results[state], given) if term <= sums.size}

    nobody = dict.fromkeys(range(sums.size), formulas.constant(0))
    read = [set(formulas.needed_by(some)) & set(range(sums.size + 1)) for some in results]
    sources = [{int(sums.states[term]) for term in some - {sums.size}} for some in read]

    def as_bits(sets: Iterable[Iterable[int]]) -> np.ndarray:
        return np.array([sum(1 << state for state in some) for some in sets], np.uint64)

    def is_calm_alone(state: int) -> bool:
        own = set(sums.places[state])
        return len(own) == 1 and not links_read(state, nobody | {own.pop(): sums.size})

    return Program(
        code=code,
        first=first,
        registers=np.array([formulas.terms[term].value or 0.0 for term in register]),
        values=values,
        places=np.array(sums.places, np.int32),
        sum_count=sums.size,
        reads_k=reads_k,
        move_counts=np.array(list(map(len, leaving))),
        targets=targets,
        rates=rates,
        listens=np.array(list(map(bool, read))),
        hears=as_bits(
            states if sums.size in some else own for some, own in zip(read, sources, strict=True)
        ),
        reads=as_bits(sources),
        calm_without=np.array([not links_read(state, nobody) for state in states]),
        calm_alone=np.array(list(map(is_calm_alone, states))),
        bound=_bound(formulas, results, extent, values) if extent else math.inf,
    )


def _traced(
    periods: Timetable, sums: LinkSums, groups: np.ndarray
) -> tuple[Formulas, list[int], Float[np.ndarray, "periods classes values"]]:
    """The formulas, the term of each move's rate, and the parameters that differ in time or place.

    The inputs are the sums, k and those parameters. All others are constants.
    """

    def flatten(model: Model) -> tuple[list, object]:
        return jax.tree.flatten(model, is_leaf=lambda x: is_schedule(x) or is_per_group(x))

    def by_class(value: ArrayLike) -> np.ndarray:
        if is_per_group(value):
            return np.asarray(value, float)[groups, None]
        return np.broadcast_to(np.asarray(value, float), (len(groups), *np.shape(value)))

    leaves, structure = flatten(periods.model)
    varied = [i for i, leaf in enumerate(leaves) if is_schedule(leaf) or is_per_group(leaf)]
    require_memory(
        24.0 * len(periods.places) * len(groups) * len(varied),
        f"The parameters of {len(groups):,} groups in {len(periods.places):,} periods",
        "Use a Schedule with fewer times.",
    )
    each = [flatten(model)[0] for model in periods.models()]
    tables = [np.stack([by_class(period[i]) for period in each]) for i in varied]

    def rates(read: jax.Array, k: jax.Array, *values: jax.Array) -> list[jax.Array]:
        changed = dict(enumerate(leaves)) | dict(zip(varied, values, strict=True))
        model = jax.tree.unflatten(structure, changed.values())  # type: ignore[arg-type]
        return [jax.numpy.asarray(rate) for rate in sums.rates(model, k, read)]

    shapes = [(sums.size, 1), (1,), *(table.shape[2:] for table in tables)]
    edges = np.cumsum([math.prod(shape) for shape in shapes])
    parts = np.split(np.arange(edges[-1]), edges[:-1])
    inputs = [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
    formulas, (read, *others) = Formulas(int(edges[-1])), map(np.zeros, shapes)
    try:
        terms = translate(
            formulas, jax.make_jaxpr(rates)(list(read), *others), [*inputs[0], *inputs[1:]]
        )
    except UntranslatableError as error:
        raise ValueError(
            f"{type(periods.model).__name__}.rates uses the operation {str(error)!r} on k, q or a "
            "parameter that varies, and the simulator on Links cannot evaluate that. Write the "
            "rate with arithmetic, comparisons, jnp.where, tables and functions such as exp."
        ) from None
    size = (len(each), len(groups), -1)
    values = np.dstack([np.empty((*size[:2], 0)), *(table.reshape(size) for table in tables)])
    return formulas, [int(term.item()) for term in terms], np.ascontiguousarray(values)


def _code(
    formulas: Formulas, results: list[list[int]], register: dict[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """The rows for each list of results in turn, after the tables; and where each list's begin."""
    steps = [
        [t for t in formulas.needed_by(some) if formulas.terms[t].op is not None]
        for some in results
    ]
    rows: list[list[int]] = []
    tables: dict[tuple[int, ...], int] = {}
    for op, (_, *table), _ in (formulas.terms[term] for some in steps for term in some):
        if op is Op.LOOKUP and tables.setdefault(tuple(table), len(rows)) == len(rows):
            rows += [[0, register[entry], 0, 0, 0] for entry in table]
    first = len(rows) + np.cumsum([0, *map(len, steps)])
    for term in (term for some in steps for term in some):
        op, operands, _ = formulas.terms[term]
        places = [register[operand] for operand in operands]
        if op is Op.LOOKUP:
            places = [places[0], tables[operands[1:]]]
        rows.append([int(op or 0), register[term], *places, 0, 0][:5])
    return np.array(rows, np.uint32).reshape(-1, 5), first


def _bound(
    formulas: Formulas, results: list[list[int]], extent: Interval, values: np.ndarray
) -> float:
    """The largest total rate of a node, if no rate can be negative or NaN. Otherwise infinity."""
    of_values = list(zip(values.min((0, 1)), values.max((0, 1)), strict=True))
    inputs = [extent] * (formulas.inputs - len(of_values)) + of_values
    bounds = [np.reshape(formulas.bounds(some, inputs), (-1, 2)) for some in results]
    if not all((some >= 0).all() for some in bounds):
        return math.inf
    return float(max(sum(some[:, 1]) for some in bounds))
