"""Formulas in a few inputs, as terms that are shared and simplified while they are built."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxbin.simulation.general.operations import Op, apply

Interval = tuple[float, float]

_UNKNOWN = (math.nan, math.nan)
_COMPARISONS = {Op.EQ, Op.NE, Op.LT, Op.LE}
# Over a box of operands, these are largest and smallest at corners.
_MONOTONE = {
    *(Op.ADD, Op.SUB, Op.MUL, Op.DIV, Op.NEG, Op.MAX, Op.MIN, Op.SIGN, Op.EXP, Op.LOGISTIC),
    *(Op.LOG, Op.LOG1P, Op.EXPM1, Op.SQRT, Op.FLOOR, Op.CEIL, Op.TANH, Op.ATAN, Op.ERF, Op.ERFC),
}


class Term(NamedTuple):
    """An operation on earlier terms. Without one it is a constant, or else an input."""

    op: Op | None = None
    operands: tuple[int, ...] = ()
    value: float | None = None


class Formulas:
    """A list of terms, each known by its position. The first are the `inputs`.

    No simplification changes a finite result by so much as a rounding, so ties stay ties.
    """

    def __init__(self, inputs: int) -> None:
        self.inputs, self.terms = inputs, [Term()] * inputs
        self._known: dict[object, int] = {}

    def constant(self, value: float) -> int:
        """The term of a number."""
        return self._shared(float(value).hex(), Term(value=float(value)))

    def apply(self, op: Op, *operands: int) -> int:
        """The term of an operation.

        `SELECT` takes a condition and its two outcomes, and `LOOKUP` an index and a table.
        """
        values = [self.terms[operand].value for operand in operands]
        if op is Op.SELECT and (values[0] is not None or operands[1] == operands[2]):
            return operands[1 if values[0] else 2]
        if op is Op.LOOKUP and values[0] is not None:
            return operands[1 + int(values[0])]
        if None not in values:
            return self.constant(_value(op, *values))  # type: ignore[arg-type]
        if op in (Op.ADD, Op.MUL) and (neutral := float(op is Op.MUL)) in values:
            return operands[1 - values.index(neutral)]
        if (op, values[-1]) in ((Op.SUB, 0), (Op.DIV, 1), (Op.POW, 1)):
            return operands[0]
        if op is Op.MUL and values[0] is not None:  # a constant factor comes last
            return self.apply(op, *operands[::-1])
        rescaled = self._rescaled(op, operands)
        return self._shared((op, operands), Term(op, operands)) if rescaled is None else rescaled

    def _rescaled(self, op: Op, operands: tuple[int, ...]) -> int | None:
        """One scaling in place of two, where either is by a sign or a power of two."""
        outer = self._scaling(Term(op, operands))
        inner = outer and self._scaling(self.terms[operands[0]])
        if not (outer and inner):
            return None
        for (exact_op, exact), (kept_op, kept) in ((inner, outer), (outer, inner)):
            if abs(math.frexp(exact)[0]) == 0.5 and 1e-100 < abs(exact * kept) < 1e100:
                both = kept * exact if exact_op is kept_op else kept / exact
                return self.apply(kept_op, self.terms[operands[0]].operands[0], self.constant(both))
        return None

    def _scaling(self, term: Term) -> tuple[Op, float] | None:
        if term.op is Op.NEG:
            return Op.MUL, -1.0
        value = self.terms[term.operands[1]].value if term.op in (Op.MUL, Op.DIV) else None
        return None if value is None else (term.op, value)  # type: ignore[return-value]

    def needed_by(self, results: Iterable[int]) -> list[int]:
        """The terms that these depend on, with themselves, in order."""
        needed, waiting = set(results), list(results)
        while waiting:
            fresh = set(self.terms[waiting.pop()].operands) - needed
            needed |= fresh
            waiting += fresh
        return sorted(needed)

    def inputs_of(self, results: Sequence[int], given: Mapping[int, int] | None = None) -> set[int]:
        """The inputs that some terms depend on, once the `given` terms stand for some inputs.

        Here 0·x and x − x count as 0, as they are wherever a rate is valid.
        """
        new, zero = dict(given or {}), self.constant(0)
        for position in self.needed_by(results):
            op, operands, _ = self.terms[position]
            operands = tuple(new[operand] for operand in operands)
            if op is None:
                new.setdefault(position, position)
            elif (
                (op is Op.MUL and zero in operands)
                or (op is Op.DIV and operands[0] == zero)
                or (op is Op.SUB and operands[0] == operands[1])
            ):
                new[position] = zero
            else:
                new[position] = self.apply(op, *operands)
        return {term for term in self.needed_by([new[r] for r in results]) if term < self.inputs}

    def bounds(self, results: Sequence[int], inputs: Sequence[Interval]) -> list[Interval]:
        """An interval around each term's values. It is NaN if none is known, or NaN may arise."""
        found = dict(enumerate(inputs))
        for position in self.needed_by(results):
            op, operands, value = self.terms[position]
            if op is not None:
                found[position] = _bounds(op, [found[operand] for operand in operands])
            elif value is not None:
                found[position] = (value, value)
        return [found[result] for result in results]

    def _shared(self, key: object, term: Term) -> int:
        if key not in self._known:
            self._known[key] = len(self.terms)
            self.terms.append(term)
        return self._known[key]


def _value(op: Op, a: float, b: float = 0.0) -> float:
    with np.errstate(all="ignore"):
        return float(apply(op, np.float64(a), np.float64(b)))


def _bounds(op: Op, operands: list[Interval]) -> Interval:
    if op in _COMPARISONS:
        return 0.0, 1.0
    if op in (Op.SELECT, Op.LOOKUP):
        return np.min(operands[1:]), np.max(operands[1:])
    may_be_singular = op is Op.DIV and not operands[1][0] * operands[1][1] > 0
    if op not in _MONOTONE or may_be_singular or (op is Op.MUL and np.isinf(operands).any()):
        return _UNKNOWN
    corners = [_value(op, *corner) for corner in itertools.product(*operands)]
    return np.min(corners), np.max(corners)
