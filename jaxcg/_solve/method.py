"""`Method`: a beta rule, a line search, a restart rule and a preconditioner."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg import beta as beta_rules
from jaxcg import restart as restart_rules
from jaxcg._base import tree, variables
from jaxcg._base.flow import Flow
from jaxcg._base.objective import Traced, trace_objective
from jaxcg._base.part import Conditions, Part, check_callable, valid
from jaxcg._base.products import Rule
from jaxcg._base.programs import call_compiled
from jaxcg._base.tree import Tree
from jaxcg._core.algorithm import Algorithm
from jaxcg._core.iteration import initial_state, iterate
from jaxcg._core.state import State
from jaxcg._core.status import is_running
from jaxcg._core.stopping import UNLIMITED
from jaxcg._core.verdict import examine_stall
from jaxcg.linesearch import LineSearch, StrongWolfe
from jaxcg.linesearch._searcher import searcher_for
from jaxcg.precondition import LimitedMemory
from jaxcg.precondition._choice import Preconditioner, metric_for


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
    preconditioner: Preconditioner = None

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
        x, carried = variables.split(x0)
        state = call_compiled(_init, self, fun, x, carried, variables.as_arguments(args), has_aux)
        return state._replace(x=variables.merge(state.x, carried))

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
        x, carried = variables.split_like(state.grad, state.x)
        state = call_compiled(
            _step, self, fun, state._replace(x=x), carried, variables.as_arguments(args), has_aux
        )
        return state._replace(x=variables.merge(state.x, carried))


def check_method(method: Any) -> None:
    if not isinstance(method, Method):
        raise TypeError(f"method must be a jaxcg.Method, such as Method(beta=...), not {method!r}.")


def _in_dtype(method: Method, dtype: np.dtype) -> Method:
    """The method with the numbers of its built-in parts in the dtype of the iteration's scalars."""

    def cast(node: Any) -> Any:
        if isinstance(node, Part):
            children, structure = jax.tree.flatten(node, is_leaf=lambda child: child is not node)
            return jax.tree.unflatten(structure, map(cast, children))
        if type(node) is tuple:
            return tuple(map(cast, node))
        if not isinstance(node, (*variables.ARRAYS, int, float)):
            return node
        if jnp.ndim(node) > 0:
            raise ValueError(
                f"A method's numbers must be scalars, not of shape {jnp.shape(node)}: "
                "sweep them with jax.vmap."
            )
        return jnp.asarray(node, dtype)

    parts = {name: cast(getattr(method, name)) for name in ("beta", "line_search", "restart")}
    return dataclasses.replace(method, **parts)


def algorithm_for(method: Method, x: Tree) -> Algorithm:
    """The method made ready for variables like `x`."""
    method = _in_dtype(method, tree.scalar_dtype(x))
    return Algorithm(
        beta=method.beta,
        restart=method.restart,
        searcher=searcher_for(method.line_search),
        metric=metric_for(method.preconditioner),
        valid=valid(method),
    )


def prepare(
    method: Method,
    fun: Callable[..., Any],
    x: Tree,
    carried: Tree,
    args: tuple[Any, ...],
    has_aux: bool,
) -> tuple[Algorithm, Traced, Tree]:
    """What every compiled entry point starts from."""
    x = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), x)  # no weak types
    return (
        algorithm_for(method, x),
        trace_objective(fun, x, carried, args, has_aux),
        x,
    )


def _init(method: Method, fun: Callable[..., Any], x: Tree, *rest: Any) -> State:
    return initial_state(*prepare(method, fun, x, *rest), Flow())


def _step(method: Method, fun: Callable[..., Any], state: State, *rest: Any) -> State:
    algorithm, objective, _ = prepare(method, fun, state.x, *rest)
    state = jax.tree.map(jnp.asarray, state)
    new, _ = iterate(algorithm, objective, state, UNLIMITED, Flow())
    running = is_running(state.status)
    return tree.where(
        running, examine_stall(objective, new, jnp.where(running, UNLIMITED, 0)), state
    )
