"""Evaluates a jaxpr with other constants in place of those that its `fingerprint` lists.

A custom derivative rule is left behind, since it is the user's code and may hold their data.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend import core

from jaxcg._compile.fingerprint import bodies, constants_of, fingerprint, is_lifted

Body = Callable[..., list[Any]]


def _scan(equation: core.JaxprEqn, operands: list[Any], body: Body) -> list[Any]:
    """What is scanned over or stacked has one more axis outside the body than inside."""
    params = equation.params

    def unstacked(outer: list[Any], inner: list[Any]) -> int:
        return sum(a.aval.shape == b.aval.shape for a, b in zip(outer, inner, strict=True))

    fixed = unstacked(equation.invars, params["jaxpr"].invars)
    carried = unstacked(equation.outvars, params["jaxpr"].outvars)
    shared = operands[: fixed - carried]

    def turn(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = body(*shared, *carry, *row)
        return outputs[:carried], outputs[carried:]

    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    carry, rows = lax.scan(turn, operands[len(shared) : fixed], operands[fixed:], **options)
    return [*carry, *rows]


def _while(equation: core.JaxprEqn, operands: list[Any], goes_on: Body, body: Body) -> list[Any]:
    first = equation.params["cond_nconsts"]
    last = first + equation.params["body_nconsts"]
    return lax.while_loop(
        lambda carry: goes_on(*operands[:first], *carry)[0],
        lambda carry: body(*operands[first:last], *carry),
        operands[last:],
    )


def _apply(equation: core.JaxprEqn, operands: list[Any], inner: list[Body]) -> list[Any]:
    primitive = equation.primitive
    if not inner:
        with equation.ctx.manager:
            result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
        return result if primitive.multiple_results else [result]
    match primitive.name:
        case "scan":
            return _scan(equation, operands, *inner)
        case "while":
            return _while(equation, operands, *inner)
        case "cond":
            return lax.switch(operands[0], inner, *operands[1:])
    return inner[0](*operands)


def evaluate(jaxpr: Any, constants: list[Any], *args: Any) -> list[Any]:
    given = iter(constants)
    take = lambda count: list(itertools.islice(given, count))
    inputs = (*take(len(constants_of(jaxpr))), *args)
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))

    def read(atom: Any, equation: core.JaxprEqn | None) -> Any:
        if is_lifted(atom, equation):
            return next(given)
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        operands = [read(atom, equation) for atom in equation.invars]
        inner: list[Body] = [
            functools.partial(evaluate, body, take(len(fingerprint(body).constants)))
            for body in bodies(equation)
        ]
        values.update(zip(equation.outvars, _apply(equation, operands, inner), strict=True))
    return [jax.numpy.asarray(read(atom, None)) for atom in jaxpr.outvars]
