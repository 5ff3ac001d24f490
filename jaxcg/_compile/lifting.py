"""Evaluates a jaxpr with other constants in place of those that its `fingerprint` lists.

An equation is bound as it stands, unless a jaxpr within it has a constant or a custom derivative
rule. A rule is left behind, since it is the user's code and may hold their data.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
from jax import lax
from jax.extend import core

from jaxcg._compile.fingerprint import RULES, bodies, constants_of, fingerprint, is_lifted


class _Body(NamedTuple):
    jaxpr: Any
    constants: list[Any]

    def __call__(self, *args: Any) -> list[Any]:
        return evaluate(self.jaxpr, self.constants, *args)

    def with_constants_first(self) -> Any:
        """A jaxpr that takes the constants before its own inputs."""
        inputs = [variable.aval for variable in self.jaxpr.invars]
        function = lambda constants, args: evaluate(self.jaxpr, constants, *args)
        return jax.make_jaxpr(function)(self.constants, inputs)


def _bind(equation: core.JaxprEqn, operands: list[Any], **changed: Any) -> list[Any]:
    primitive = equation.primitive
    with equation.ctx.manager:
        result = primitive.bind(*operands, **primitive.get_bind_params(equation.params | changed))
    return result if primitive.multiple_results else [result]


def _scan(equation: core.JaxprEqn, operands: list[Any], body: _Body) -> list[Any]:
    """What is scanned over or stacked has one more axis outside the body than inside."""

    def unstacked(outer: list[Any], inner: list[Any]) -> int:
        return sum(a.aval.shape == b.aval.shape for a, b in zip(outer, inner, strict=True))

    fixed = unstacked(equation.invars, body.jaxpr.invars)
    carried = unstacked(equation.outvars, body.jaxpr.outvars)
    shared = operands[: fixed - carried]

    def turn(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = body(*shared, *carry, *row)
        return outputs[:carried], outputs[carried:]

    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    carry, rows = lax.scan(turn, operands[len(shared) : fixed], operands[fixed:], **options)
    return [*carry, *rows]


def _while(equation: core.JaxprEqn, operands: list[Any], test: _Body, body: _Body) -> list[Any]:
    """Not by `lax.while_loop`, which refuses the row of conditions that `vmap` leaves."""
    of_test = equation.params["cond_nconsts"]
    return _bind(
        equation,
        [*test.constants, *operands[:of_test], *body.constants, *operands[of_test:]],
        cond_jaxpr=test.with_constants_first(),
        cond_nconsts=len(test.constants) + of_test,
        body_jaxpr=body.with_constants_first(),
        body_nconsts=len(body.constants) + equation.params["body_nconsts"],
    )


def _apply(equation: core.JaxprEqn, operands: list[Any], inner: list[_Body]) -> list[Any]:
    name = equation.primitive.name
    has_rules = name in RULES or any(fingerprint(body.jaxpr).has_rules for body in inner)
    if not has_rules and not any(body.constants for body in inner):
        return _bind(equation, operands)
    match name:
        case "scan":
            return _scan(equation, operands, *inner)
        case "while":
            return _while(equation, operands, *inner)
        case "cond":
            return lax.switch(operands[0], [body.__call__ for body in inner], *operands[1:])
    return inner[0](*operands)


def _take(given: Iterator[Any], count: int) -> list[Any]:
    return list(itertools.islice(given, count))


def evaluate(jaxpr: Any, constants: list[Any], *args: Any) -> list[Any]:
    given = iter(constants)
    inputs = (*_take(given, len(constants_of(jaxpr))), *args)
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))

    def read(atom: Any, equation: core.JaxprEqn | None) -> Any:
        if is_lifted(atom, equation):
            return next(given)
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        operands = [read(atom, equation) for atom in equation.invars]
        inner = [
            _Body(body, _take(given, len(fingerprint(body).constants))) for body in bodies(equation)
        ]
        values.update(zip(equation.outvars, _apply(equation, operands, inner), strict=True))
    return [jax.numpy.asarray(read(atom, None)) for atom in jaxpr.outvars]
