"""From what JAX has traced to formulas. Each array of the trace becomes an array of terms."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Int

from jaxbin.simulation.general.formulas import Formulas
from jaxbin.simulation.general.operations import Op

Terms = Int[np.ndarray, "*shape"]

_SAME_VALUES = {"copy", "copy_p", "stop_gradient", "device_put", "name", "reshape", "squeeze"}
_REARRANGING = {
    "concatenate",
    "slice",
    "transpose",
    "rev",
    "pad",
    "split",
    "stack",
    "unstack",
    "tile",
}
_COMBINING = {
    "sum": Op.ADD,
    "prod": Op.MUL,
    "max": Op.MAX,
    "min": Op.MIN,
    "or": Op.MAX,
    "and": Op.MIN,
}


class UntranslatableError(Exception):
    """The argument names an operation that the interpreter lacks."""


def translate(formulas: Formulas, traced: Any, inputs: Sequence[Terms]) -> list[Terms]:
    """The outputs of a jaxpr, open or closed, for these inputs."""
    return _Translator(formulas).follow(traced, inputs)


class _Translator:
    """A method `_name` has the rule for JAX's primitive of that name."""

    def __init__(self, formulas: Formulas) -> None:
        self.formulas = formulas

    def follow(self, traced: Any, inputs: Sequence[Terms]) -> list[Terms]:
        jaxpr = getattr(traced, "jaxpr", traced)
        constants = map(self.constant, getattr(traced, "consts", ()))
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def read(variable: Any) -> Terms:
            return self.constant(variable.val) if isinstance(variable, Literal) else known[variable]

        for step in jaxpr.eqns:
            results = self.step(step, [read(variable) for variable in step.invars])
            results = results if step.primitive.multiple_results else [results]
            for variable, result in zip(step.outvars, results, strict=True):
                known[variable] = np.broadcast_to(result, variable.aval.shape)
        return [read(variable) for variable in jaxpr.outvars]

    def step(self, step: JaxprEqn, operands: list[Terms]) -> Any:
        name, options = step.primitive.name, step.params
        combining = name.removeprefix("reduce_").removeprefix("cum")
        if rule := getattr(self, f"_{name}", None):
            return rule(step, *operands)
        if name.upper() in Op.__members__:
            return self.each(Op[name.upper()], *operands)
        if (name in _SAME_VALUES and options.get("dimensions") is None) or name == "squeeze":
            same = [np.reshape(operands[0], _shape(variable)) for variable in step.outvars]
            return same if step.primitive.multiple_results else same[0]
        if name in _REARRANGING:
            return _bound(step, *(operand.astype(np.int32) for operand in operands))
        if name.startswith("reduce_") and combining in _COMBINING:
            return self.combined(_COMBINING[combining], operands[0], options["axes"])
        if name.startswith("cum") and combining in _COMBINING:
            way, axis = -1 if options["reverse"] else 1, options["axis"]
            function = self.on_arrays(_COMBINING[combining], 2)
            terms = np.moveaxis(operands[0], axis, 0)[::way].astype(object)
            return np.moveaxis(function.accumulate(terms)[::way], 0, axis).astype(int)
        if (inner := options.get("jaxpr", options.get("call_jaxpr"))) is not None:
            return self.follow(inner, operands)
        if name == "call_hi_primitive":  # newer JAX keeps some functions whole until it compiles
            expanded = functools.partial(step.primitive.to_lojax, **options)
            kinds = (jax.ShapeDtypeStruct(_shape(v), _dtype(v)) for v in step.invars)
            return self.follow(jax.make_jaxpr(expanded)(*kinds), operands)
        values = [self.values(operand) for operand in operands]
        if any(value is None for value in values):
            raise UntranslatableError(name)
        typed = (np.asarray(x, _dtype(v)) for x, v in zip(values, step.invars, strict=True))
        return jax.tree.map(self.constant, _bound(step, *typed))

    # Arrays of terms

    def constant(self, value: Any) -> Terms:
        return np.vectorize(self.formulas.constant, [int])(np.asarray(value, float))

    def values(self, terms: Terms) -> np.ndarray | None:
        found = [self.formulas.terms[term].value for term in terms.flat]
        return None if None in found else np.reshape(found, terms.shape)  # type: ignore[arg-type]

    def on_arrays(self, op: Op, count: int) -> np.ufunc:
        return np.frompyfunc(functools.partial(self.formulas.apply, op), count, 1)

    def each(self, op: Op, *operands: Terms | float) -> Terms:
        """An operation on arrays of terms, and on plain floats."""
        terms = [self.constant(x) if isinstance(x, float) else x for x in operands]
        return np.asarray(self.on_arrays(op, len(terms))(*terms), int)

    def combined(self, op: Op, terms: Terms, axes: Sequence[int]) -> Terms:
        for axis in sorted(axes, reverse=True):
            terms = np.asarray(self.on_arrays(op, 2).reduce(terms.astype(object), axis), int)
        return terms

    def clipped(self, index: Terms, last: int) -> Terms:
        """A whole number from 0 to `last`, even for NaN."""
        above = self.each(Op.SELECT, self.each(Op.LT, 0.0, index), index, 0.0)
        return self.each(Op.MIN, above, float(last))

    def looked_up(self, table: Terms, places: Terms) -> Terms:
        entries = table.ravel().tolist()
        return np.vectorize(lambda at: self.formulas.apply(Op.LOOKUP, at, *entries), [int])(places)

    # Arithmetic

    def _div(self, step: JaxprEqn, a: Terms, b: Terms) -> Terms:
        quotient = self.each(Op.DIV, a, b)
        return self.each(Op.TRUNC, quotient) if _kind(step.outvars[0]) in "iu" else quotient

    def _add_any(self, step: JaxprEqn, a: Terms, b: Terms) -> Terms:
        return self.each(Op.ADD, a, b)

    def _square(self, step: JaxprEqn, x: Terms) -> Terms:
        return self.each(Op.MUL, x, x)

    def _integer_pow(self, step: JaxprEqn, x: Terms) -> Terms:
        power = step.params["y"]
        return self._square(step, x) if power == 2 else self.each(Op.POW, x, float(power))

    def _rsqrt(self, step: JaxprEqn, x: Terms) -> Terms:
        return self.each(Op.DIV, 1.0, self.each(Op.SQRT, x))

    def _exp2(self, step: JaxprEqn, x: Terms) -> Terms:
        return self.each(Op.POW, 2.0, x)

    def _log2(self, step: JaxprEqn, x: Terms) -> Terms:
        return self.each(Op.DIV, self.each(Op.LOG, x), math.log(2))

    def _polynomial(self, step: JaxprEqn, x: Terms, *coefficients: Terms) -> Terms:
        return functools.reduce(
            lambda total, lower: self.each(Op.ADD, self.each(Op.MUL, total, x), lower),
            coefficients[::-1],
        )

    def _round(self, step: JaxprEqn, x: Terms) -> Terms:
        if step.params["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN:
            return self.each(Op.RINT, x)
        half = self.each(Op.MUL, 0.5, self.each(Op.SIGN, x))
        return self.each(Op.TRUNC, self.each(Op.ADD, x, half))

    def _clamp(self, step: JaxprEqn, low: Terms, x: Terms, high: Terms) -> Terms:
        return self.each(Op.MIN, self.each(Op.MAX, x, low), high)

    def _convert_element_type(self, step: JaxprEqn, x: Terms) -> Terms:
        old, new = _kind(step.invars[0]), _kind(step.outvars[0])
        if new == "b" and old != "b":
            return self.each(Op.NE, x, 0.0)
        return self.each(Op.TRUNC, x) if old == "f" and new in "iu" else x

    def _dot_general(self, step: JaxprEqn, a: Terms, b: Terms) -> Terms:
        summed, batched = step.params["dimension_numbers"]

        def in_three(terms: Terms, side: int) -> Terms:
            free = [i for i in range(terms.ndim) if i not in (*summed[side], *batched[side])]
            parts = (batched[side], free, summed[side])
            sizes = [math.prod(terms.shape[i] for i in part) for part in parts]
            return terms.transpose([i for part in parts for i in part]).reshape(sizes)

        products = self.each(Op.MUL, in_three(a, 0)[:, :, None], in_three(b, 1)[:, None])
        return self.combined(Op.ADD, products, [3]).reshape(_shape(step.outvars[0]))

    # Logic

    def _gt(self, step: JaxprEqn, a: Terms, b: Terms) -> Terms:
        return self.each(Op.LT, b, a)

    def _ge(self, step: JaxprEqn, a: Terms, b: Terms) -> Terms:
        return self.each(Op.LE, b, a)

    def _le_to(self, step: JaxprEqn, a: Terms, b: Terms) -> Terms:
        return self.each(Op.LE, a, b)

    def _lt_to(self, step: JaxprEqn, a: Terms, b: Terms) -> Terms:
        return self.each(Op.LT, a, b)

    def _is_finite(self, step: JaxprEqn, x: Terms) -> Terms:
        return self.each(Op.LT, self.each(Op.ABS, x), math.inf)

    def logical(self, op: Op, step: JaxprEqn, *operands: Terms | float) -> Terms:
        if _kind(step.outvars[0]) != "b":
            raise UntranslatableError(f"bitwise {step.primitive.name}")
        return self.each(op, *operands)

    _and = functools.partialmethod(logical, Op.MIN)
    _or = functools.partialmethod(logical, Op.MAX)
    _xor = functools.partialmethod(logical, Op.NE)

    def _not(self, step: JaxprEqn, x: Terms) -> Terms:
        return self.logical(Op.SUB, step, 1.0, x)

    def _select_n(self, step: JaxprEqn | None, which: Terms, *cases: Terms) -> Terms:
        if len(cases) == 2:
            return self.each(Op.SELECT, which, *cases[::-1])
        return self.each(Op.LOOKUP, self.clipped(which, len(cases) - 1), *cases)

    def extreme(
        self, is_better: Callable[[Terms, Terms], Terms], step: JaxprEqn, x: Terms
    ) -> Terms:
        best, *rest = np.moveaxis(x, step.params["axes"][0], 0)
        place = self.constant(0)
        for number, other in enumerate(rest, 1):
            better = is_better(other, best)
            best = self.each(Op.SELECT, better, other, best)
            place = self.each(Op.SELECT, better, float(number), place)
        return place

    def _argmax(self, step: JaxprEqn, x: Terms) -> Terms:
        return self.extreme(functools.partial(self._gt, step), step, x)

    def _argmin(self, step: JaxprEqn, x: Terms) -> Terms:
        return self.extreme(functools.partial(self.each, Op.LT), step, x)

    # Indices

    def _broadcast_in_dim(self, step: JaxprEqn, x: Terms) -> Terms:
        shape = np.ones(len(step.params["shape"]), int)
        shape[list(step.params["broadcast_dimensions"])] = x.shape
        return x.reshape(shape)

    def _dynamic_slice(self, step: JaxprEqn, table: Terms, *starts: Terms) -> Terms:
        sizes = step.params["slice_sizes"]
        corner = np.arange(table.size).reshape(table.shape)[tuple(map(slice, sizes))]
        return self.shifted(table, corner, dict(enumerate(starts)), sizes)

    def _gather(self, step: JaxprEqn, table: Terms, indices: Terms) -> Terms:
        axes, sizes = step.params["dimension_numbers"], step.params["slice_sizes"]
        numbers = np.arange(table.size, dtype=np.int32).reshape(table.shape)
        zeros = np.zeros(indices.shape, np.int32)
        corner = _bound(step, numbers, zeros, fill_value=None, mode=jax.lax.GatherScatterMode.CLIP)
        starts = {
            axis: np.expand_dims(indices[..., place], axes.offset_dims)
            for place, axis in enumerate(axes.start_index_map)
        }
        found = self.shifted(table, corner, starts, sizes)
        if step.params["mode"] == jax.lax.GatherScatterMode.FILL_OR_DROP:
            for axis, start in starts.items():
                inside = self.each(
                    Op.EQ, start, self.clipped(start, table.shape[axis] - sizes[axis])
                )
                found = self.each(Op.SELECT, inside, found, float(step.params["fill_value"]))
        return found

    def shifted(
        self, table: Terms, corner: np.ndarray, starts: dict[int, Terms], sizes: Sequence[int]
    ) -> Terms:
        """A slice of the table. `corner` has its flat positions if it starts at 0."""
        places = self.constant(corner)
        for axis, start in starts.items():
            stride = float(math.prod(table.shape[axis + 1 :]))
            start = self.clipped(start, table.shape[axis] - sizes[axis])
            places = self.each(Op.ADD, places, self.each(Op.MUL, start, stride))
        return self.looked_up(table, places)

    # Control

    def _cond(self, step: JaxprEqn, which: Terms, *operands: Terms) -> list[Terms]:
        outcomes = [self.follow(branch, operands) for branch in step.params["branches"]]
        return [self._select_n(None, which, *cases) for cases in zip(*outcomes, strict=True)]

    def _scan(self, step: JaxprEqn, *operands: Terms) -> list[Terms]:
        """What has an axis for the rounds is sliced or stacked. The rest is carried or fixed."""
        body, way = step.params["jaxpr"], -1 if step.params["reverse"] else 1
        inner = getattr(body, "jaxpr", body)
        whole = sum(x.ndim == v.aval.ndim for x, v in zip(operands, inner.invars, strict=True))
        ends = zip(step.outvars, inner.outvars, strict=True)
        carried = sum(_shape(a) == _shape(b) for a, b in ends)
        fixed, carry, rounds = operands[: whole - carried], operands[whole - carried : whole], []
        for turn in range(step.params["length"])[::way]:
            found = self.follow(body, [*fixed, *carry, *(x[turn, ...] for x in operands[whole:])])
            carry = tuple(found[:carried])
            rounds.append(found[carried:])
        return [*carry, *(np.stack(each[::way]) for each in zip(*rounds, strict=True))]


def _shape(variable: Any) -> tuple[int, ...]:
    return variable.aval.shape


def _dtype(variable: Any) -> np.dtype:
    return np.dtype(variable.aval.dtype)


def _kind(variable: Any) -> str:
    return _dtype(variable).kind


def _bound(step: JaxprEqn, *operands: np.ndarray, **changes: object) -> Any:
    """What the step gives for concrete operands."""
    with jax.core.eval_context():
        return jax.tree.map(np.asarray, step.primitive.bind(*operands, **(step.params | changes)))
