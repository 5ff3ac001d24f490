"""`Method`: a beta rule, a line search, a restart rule and a preconditioner."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg import _iteration, _objective
from jaxcg import _tree as tree
from jaxcg import beta as beta_rules
from jaxcg import restart as restart_rules
from jaxcg._compile import call_compiled
from jaxcg._convergence import settle
from jaxcg._flow import Flow
from jaxcg._objective import Traced
from jaxcg._part import Conditions, Part, check_callable
from jaxcg._products import Rule
from jaxcg._state import State
from jaxcg._status import Status
from jaxcg._tree import Tree
from jaxcg.linesearch import LineSearch, StrongWolfe
from jaxcg.precondition import LimitedMemory


class Method(Part):
    """A nonlinear CG method. The default is the best that we have measured.

    It is a pytree whose leaves are its numbers, so `vmap` sweeps them and a new value does not
    recompile.

    Args:
        beta: A rule from `jaxcg.beta`, or a function of `jaxcg.beta.Products`.
        line_search: A search from `jaxcg.linesearch`, or any `LineSearch`.
        restart: A rule from `jaxcg.restart`, or a function of `jaxcg.beta.Products`.
        preconditioner: None, one from `jaxcg.precondition`, or a function `v -> M⁻¹v`.

    Examples:
        >>> import jaxcg
        >>> method, fun = jaxcg.Method(), lambda x: (x - 3) ** 2
        >>> state = method.step(fun, method.init(fun, 0.0))
        >>> round(float(state.x), 4)
        3.0
    """

    beta: Rule = beta_rules.Adaptive()
    line_search: LineSearch = StrongWolfe(c2=0.5)
    restart: Rule = restart_rules.Adaptive()
    preconditioner: Callable[[Tree], Tree] | LimitedMemory | None = None

    def _conditions(self) -> Conditions:
        check_callable("Method", beta=self.beta, restart=self.restart)
        search = self.line_search
        if isinstance(search, type) or not (hasattr(search, "start") and hasattr(search, "update")):
            raise TypeError(
                f"Method: line_search must be a search such as StrongWolfe(), not {search!r}."
            )
        if not isinstance(self.preconditioner, LimitedMemory | None):
            check_callable("Method", preconditioner=self.preconditioner)
        return ()

    def init(
        self, fun: Callable[..., Any], x0: Tree, args: Any = (), has_aux: bool = False
    ) -> State:
        """The state at `x0`. The arguments are those of `jaxcg.minimize`."""
        x, carried = _objective.split(x0)
        state = call_compiled(_init, self, fun, x, carried, _objective.as_arguments(args), has_aux)
        return state._replace(x=_objective.merge(state.x, carried))

    def step(
        self, fun: Callable[..., Any], state: State, args: Any = (), has_aux: bool = False
    ) -> State:
        """One whole iteration, with the `fun` and `args` that made `state`.

        There is no tolerance here: the status stays `RUNNING` until the dtype has no more to give,
        and a state that has ended is returned as it is.
        """
        if not isinstance(state, State):
            raise TypeError(
                f"state must come from Method.init or Method.step, not be a {type(state).__name__}."
            )
        x, carried = _objective.split_like(state.grad, state.x)
        state = call_compiled(
            _step, self, fun, state._replace(x=x), carried, _objective.as_arguments(args), has_aux
        )
        return state._replace(x=_objective.merge(state.x, carried))


def check_method(method: Any) -> None:
    if not isinstance(method, Method):
        raise TypeError(f"method must be a jaxcg.Method, such as Method(beta=...), not {method!r}.")


def in_dtype(method: Method, dtype: np.dtype) -> Method:
    """The method with the numbers of its built-in parts in the dtype of the iteration's scalars."""

    def cast(node: Any) -> Any:
        if isinstance(node, Part):
            children, structure = jax.tree.flatten(node, is_leaf=lambda child: child is not node)
            return jax.tree.unflatten(structure, map(cast, children))
        if type(node) is tuple:
            return tuple(map(cast, node))
        if not isinstance(node, (*_objective.ARRAYS, int, float)):
            return node
        if jnp.ndim(node) > 0:
            raise ValueError(
                f"A method's numbers must be scalars, not of shape {jnp.shape(node)}: "
                "sweep them with jax.vmap."
            )
        return jnp.asarray(node, dtype)

    parts = {name: cast(getattr(method, name)) for name in ("beta", "line_search", "restart")}
    return dataclasses.replace(method, **parts)


def prepare(
    method: Method,
    fun: Callable[..., Any],
    x: Tree,
    carried: Tree,
    args: tuple[Any, ...],
    has_aux: bool,
) -> tuple[Method, Traced, Tree]:
    """What every compiled entry point starts from."""
    x = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), x)  # no weak types
    return (
        in_dtype(method, tree.scalar_dtype(x)),
        _objective.objective(fun, x, carried, args, has_aux),
        x,
    )


def _init(method: Method, fun: Callable[..., Any], x: Tree, *rest: Any) -> State:
    return _iteration.initial(*prepare(method, fun, x, *rest), Flow())


def _step(method: Method, fun: Callable[..., Any], state: State, *rest: Any) -> State:
    method, objective, _ = prepare(method, fun, state.x, *rest)
    state = jax.tree.map(jnp.asarray, state)
    new, _ = _iteration.iterate(method, objective, state, _iteration.UNLIMITED, Flow())
    running = state.status == Status.RUNNING.value
    return tree.where(
        running, settle(objective, new, jnp.where(running, _iteration.UNLIMITED, 0)), state
    )
