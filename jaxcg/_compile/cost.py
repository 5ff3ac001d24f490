"""Estimates what a traced function costs, from its operations alone. Nothing is timed."""

import math
from typing import Any, NamedTuple

from jax.extend import core

PRODUCTS_PER_PASS = 4  # multiply-adds of a matrix product that take as long as one plain entry
LOOP_TURNS = 20  # assumed of a loop whose length is not known
COSTLY = frozenset({"cos", "erf", "exp", "expm1", "log", "log1p", "logistic", "pow", "sin", "tanh"})
COSTLY_PASSES = 8
FREE = frozenset({"broadcast_in_dim", "convert_element_type", "reshape", "squeeze", "transpose"})
CUBIC = frozenset({"cholesky", "eigh", "lu", "qr", "svd", "triangular_solve"})


class Cost(NamedTuple):
    work: float  # in units of reading one number
    bytes: int  # of the largest array
    operations: int  # in the program, which the time to compile it follows


def _size(variable: Any) -> int:
    size = math.prod(getattr(variable.aval, "shape", ()))
    return size if isinstance(size, int) else 1  # a size may be symbolic


def _bytes(variable: Any) -> int:
    return _size(variable) * getattr(getattr(variable.aval, "dtype", None), "itemsize", 0)


def _own_work(equation: core.JaxprEqn) -> float:
    name = equation.primitive.name
    entries = max(map(_size, (*equation.invars, *equation.outvars)), default=0)
    operands: list[Any] = [variable.aval for variable in equation.invars]
    if name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        length = math.prod(operands[0].shape[axis] for axis in summed)
    elif name == "conv_general_dilated":
        outputs = equation.params["dimension_numbers"].rhs_spec[0]
        length = operands[1].size // max(operands[1].shape[outputs], 1)
    elif name in CUBIC:
        length = operands[0].shape[-1]
    elif name in ("dynamic_slice", "gather"):
        return _size(equation.outvars[0])
    elif name == "dynamic_update_slice":
        return _size(equation.invars[1])
    else:
        return entries * (0 if name in FREE else COSTLY_PASSES if name in COSTLY else 1)
    products = _size(equation.outvars[0]) * (length if isinstance(length, int) else 1)
    return entries + products / PRODUCTS_PER_PASS


def cost_of(jaxpr: core.Jaxpr) -> Cost:
    work = 0.0
    operations = len(jaxpr.eqns)
    largest = max(map(_bytes, (*jaxpr.constvars, *jaxpr.invars)), default=0)
    for equation in jaxpr.eqns:
        inner = [cost_of(one) for one in core.jaxprs_in_params(equation.params)]
        largest = max([largest, *map(_bytes, equation.outvars), *(one.bytes for one in inner)])
        operations += sum(one.operations for one in inner)
        name = equation.primitive.name
        turns = {"scan": equation.params.get("length"), "while": LOOP_TURNS}.get(name, 1)
        if inner and isinstance(turns, int):
            work += turns * max(one.work for one in inner)
        else:
            work += _own_work(equation)
    return Cost(work=work, bytes=largest, operations=operations)
