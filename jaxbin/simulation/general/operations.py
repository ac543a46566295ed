"""The arithmetic that rates are made of, and its interpreter.

A model is data to the interpreter, so a new one compiles nothing. Truth is 1 and falsehood 0.
"""

import enum
import math

import numpy as np

from jaxbin.simulation.jit import called, inlined


class Op(enum.IntEnum):
    """An operation on up to three numbers. Most have the name of JAX's primitive."""

    ADD, SUB, MUL, DIV, NEG, MAX, MIN, ABS, SIGN, EQ, NE, LT, LE = range(13)
    SELECT, EXP, LOGISTIC, LOOKUP = range(13, 17)
    POW, LOG, LOG1P, EXPM1, SQRT, CBRT, FLOOR, CEIL, TRUNC, RINT, REM, ATAN2 = range(17, 29)
    SIN, COS, TAN, ASIN, ACOS, ATAN, SINH, COSH, TANH, ASINH, ACOSH, ATANH = range(29, 41)
    ERF, ERFC, LGAMMA = range(41, 44)


@inlined
def interpret(code: np.ndarray, first: int, last: int, registers: np.ndarray) -> None:
    """Run some rows of `code`. Each has an operation, and the registers of its result and operands.

    After a `LOOKUP`'s index comes the row at which its table begins. A table has one register in
    each row.
    """
    for row in range(np.uint64(first), np.uint64(last)):
        op, a = code[row, 0], registers[code[row, 2]]
        if op == Op.LOOKUP:
            value = registers[code[code[row, 3] + np.uint64(a), 1]]
        elif op == Op.SELECT:
            value = registers[code[row, 3]] if a else registers[code[row, 4]]
        else:
            value = apply(op, a, registers[code[row, 3]])
        registers[code[row, 1]] = value


@inlined
def apply(op: int, a: float, b: float) -> float:
    """An operation on one number or two. NaN passes through it as it does through NumPy."""
    if op == Op.ADD:
        return a + b
    if op == Op.SUB:
        return a - b
    if op == Op.MUL:
        return a * b
    if op == Op.DIV:
        return a / b
    if op == Op.NEG:
        return -a
    if op == Op.MAX:
        return np.maximum(a, b)
    if op == Op.MIN:
        return np.minimum(a, b)
    if op == Op.ABS:
        return abs(a)
    if op == Op.SIGN:
        return np.sign(a)
    if op == Op.EQ:
        return 1.0 * (a == b)
    if op == Op.NE:
        return 1.0 * (a != b)
    if op == Op.LT:
        return 1.0 * (a < b)
    if op == Op.LE:
        return 1.0 * (a <= b)
    if op == Op.EXP:
        return np.exp(a)
    if op == Op.LOGISTIC:
        return 1 / (1 + np.exp(-a))
    return _apply_rarer(op, a, b)


@called
def _apply_rarer(op: int, a: float, b: float) -> float:
    if op == Op.POW:
        return np.power(a, b)
    if op == Op.LOG:
        return np.log(a)
    if op == Op.LOG1P:
        return np.log1p(a)
    if op == Op.EXPM1:
        return np.expm1(a)
    if op == Op.SQRT:
        return np.sqrt(a)
    if op == Op.CBRT:
        return np.cbrt(a)
    if op == Op.FLOOR:
        return np.floor(a)
    if op == Op.CEIL:
        return np.ceil(a)
    if op == Op.TRUNC:
        return np.trunc(a)
    if op == Op.RINT:
        return np.rint(a)
    if op == Op.REM:
        return np.fmod(a, b)
    if op == Op.ATAN2:
        return np.arctan2(a, b)
    if op == Op.SIN:
        return np.sin(a)
    if op == Op.COS:
        return np.cos(a)
    if op == Op.TAN:
        return np.tan(a)
    if op == Op.ASIN:
        return np.arcsin(a)
    if op == Op.ACOS:
        return np.arccos(a)
    if op == Op.ATAN:
        return np.arctan(a)
    if op == Op.SINH:
        return np.sinh(a)
    if op == Op.COSH:
        return np.cosh(a)
    if op == Op.TANH:
        return np.tanh(a)
    if op == Op.ASINH:
        return np.arcsinh(a)
    if op == Op.ACOSH:
        return np.arccosh(a)
    if op == Op.ATANH:
        return np.arctanh(a)
    if op == Op.ERF:
        return math.erf(a)
    if op == Op.ERFC:
        return math.erfc(a)
    return math.inf if a <= 0 and a == np.floor(a) else math.lgamma(a)
