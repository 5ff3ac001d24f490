"""What the user gave, as functions of arrays. Their other objects never enter a program."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxcg._base import variables
from jaxcg._base.roles import CALLBACK, EQUALITY, INEQUALITY, RETRACT
from jaxcg._base.tree import Tree
from jaxcg._compile.arguments import is_opaque, is_traced, private_copy
from jaxcg._compile.objective import DERIVATIVES, output_of, value_and_aux
from jaxcg._compile.user_code import UserFunction
from jaxcg._core.state import State
from jaxcg._solve.constraints import Multipliers, values_of
from jaxcg._solve.squares import is_sum_of_squares, summed


class Given(NamedTuple):
    """`data` has the arrays and floats among `args` and the leaves that are carried along.

    A sum of squares takes one more entry, if it is given: a factor for its residuals.
    """

    objective: UserFunction  # (variables, data) -> (value, aux)
    callback: UserFunction | None  # (state, data) -> whether to stop
    retract: UserFunction | None  # (variables, data) -> variables
    constraints: UserFunction | None  # (variables, data) -> their values, as `Multipliers`
    data: list[Any]
    is_squares: bool

    @property
    def is_unconstrained(self) -> bool:
        """But for bounds."""
        return self.retract is None and self.constraints is None


def _unforeseen(function: Callable[[Tree], Any], x: Tree) -> Any:
    """Retractions and constraints have many derivatives, so with custom rules none is cached."""
    raise NotImplementedError


def given(
    fun: Any,
    carried: Tree,
    args: tuple[Any, ...],
    has_aux: bool,
    callback: Callable[[State], Any] | None = None,
    owner: Any = None,
    *,
    retract: Callable[[Tree], Tree] | None = None,
    equality: Callable[..., Any] | None = None,
    inequality: Callable[..., Any] | None = None,
) -> Given:
    """`owner` is the user's function, if `fun` only wraps it."""
    if not callable(fun):
        raise TypeError(f"fun must be a function, not {type(fun).__name__}.")
    roles = {CALLBACK: callback, RETRACT: retract, EQUALITY: equality, INEQUALITY: inequality}
    for role, function in roles.items():
        if function is not None:
            role.check(function)
    constraint = equality if inequality is None else inequality
    if constraint is not None and retract is not None:
        raise ValueError(
            "retract cannot be used with equality or inequality. Give its set as an equality too, "
            "such as x @ x - 1 for a sphere."
        )
    leaves, structure = jax.tree.flatten((carried, args), is_leaf=is_opaque)
    squares = is_sum_of_squares(fun)
    function = fun.residuals if squares else fun
    count = sum(map(is_traced, leaves))
    derivatives = DERIVATIVES if squares else DERIVATIVES[:1]

    def rebuild(data: list[Any]) -> tuple[Tree, tuple[Any, ...]]:
        """A copy that belongs to the current trace, as an NNX model must if `fun` updates it."""
        traced = iter(data)
        mixed = [next(traced) if is_traced(leaf) else leaf for leaf in leaves]
        return jax.tree.unflatten(structure, mixed)

    def objective(x: Tree, data: list[Any]) -> Any:
        carried, args = rebuild(data)
        output = output_of(function, variables.merge(x, carried), args)
        return summed(output, has_aux, *data[count:]) if squares else value_and_aux(output, has_aux)

    def stops(state: State, data: list[Any]) -> Any:
        def answer(state: State) -> Any:
            assert callback is not None
            found = callback(state._replace(x=variables.merge(state.x, rebuild(data)[0])))
            return False if found is None else found

        return CALLBACK.scalar(answer, state, bool)

    def retracted(x: Tree, data: list[Any]) -> Tree:
        def answer(x: Tree) -> Tree:
            assert retract is not None
            carried = rebuild(data)[0]
            moved = retract(variables.merge(x, carried))
            return moved if carried is None else variables.split_like(x, moved)[0]

        return RETRACT.vector(answer, x)

    def constraints(x: Tree, data: list[Any]) -> Multipliers:
        carried, args = rebuild(data)
        x = variables.merge(x, carried)
        kinds = (EQUALITY, equality), (INEQUALITY, inequality)
        return Multipliers(*(values_of(*kind, x, args) for kind in kinds))

    return Given(
        objective=UserFunction(
            objective, function if owner is None else owner, derivatives, has_gradient=True
        ),
        callback=None if callback is None else UserFunction(stops, callback),
        retract=None if retract is None else UserFunction(retracted, retract, (_unforeseen,)),
        constraints=(
            None if constraint is None else UserFunction(constraints, constraint, (_unforeseen,))
        ),
        data=list(filter(is_traced, leaves)),
        is_squares=squares,
    )


def copied(carried: Tree) -> Tree:
    """The leaves that are carried along, safe from what the caller later does to a NumPy array."""
    return jax.tree.map(private_copy, carried)
