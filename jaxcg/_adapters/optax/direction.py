"""`scale_by_conjugate_gradient`, the direction alone."""

from typing import Any

import jax.numpy as jnp
import optax

from jaxcg._adapters.optax.chain import zeros_in
from jaxcg._adapters.optax.state import (
    ScaleByConjugateGradientState,
    continue_from,
    is_laid_out_like,
    no_direction,
    packed,
    remember,
    shaped_like,
)
from jaxcg._base import tree, variables
from jaxcg._base.tree import Tree
from jaxcg._compile.precision import with_quick_products
from jaxcg._compile.programs import call_compiled
from jaxcg._core.state import Point, Step
from jaxcg._solve.method import Method, check_method
from jaxcg._solve.problem import algorithm_for


@with_quick_products
def _scale(
    method: Method, updates: Tree, grad: Tree, x: Tree, old: ScaleByConjugateGradientState
) -> tuple[Tree, ScaleByConjugateGradientState]:
    algorithm, packing, _ = algorithm_for(method, old.position, None, None, old.bearing.pairs)
    last = packed(old.bearing, packing)
    given = tree.conj(packing.pack(shaped_like(old.position, updates, "updates")))
    one = step = jnp.ones((), tree.scalar_dtype(given))
    if x is None:
        x = old.position
    else:  # the step that the rest of the chain took is read from the parameters
        x = shaped_like(old.position, x, "params")
        moved = tree.subtract(packing.pack(x), packing.pack(old.position))
        across = tree.conj(last.direction)
        along = tree.slope(across, moved, last.course.unit)
        step = tree.ratio(along, tree.slope(across, last.direction, last.course.unit))
    taken = Step(step=step, gd=one, bend=one, failed=~last.started)
    here = Point(x=packing.pack(x), grad=given, iterations=old.iterations)
    direction, memory = continue_from(algorithm, last, taken, here)
    grad = given if grad is None else packing.pack(grad)
    held = zeros_in(given, grad, last.direction).held
    direction = direction._replace(vector=tree.without(held, direction.vector))
    new = ScaleByConjugateGradientState(
        bearing=remember(direction, memory, jnp.array(True), packing),
        iterations=old.iterations + 1,
        position=x,
    )
    scaled = tree.scale(jnp.where(algorithm.valid, -one, 0), direction.vector)
    return packing.unpack(scaled), new


def scale_by_conjugate_gradient(method: Method = Method()) -> optax.GradientTransformationExtraArgs:
    """The direction alone, as `-d`, to chain with `optax.scale(-1)` and an optax line search.

    The method's own line search is not used. CG needs nearly exact steps, so choose a small
    `curv_rtol`, such as 0.1, for `optax.scale_by_zoom_linesearch`.
    """
    check_method(method)

    def init(params: Tree) -> ScaleByConjugateGradientState:
        x = variables.split(params, "params", joins_lists=False)[0]
        return ScaleByConjugateGradientState(
            no_direction(method, x), jnp.int32(0), tree.zeros_like(x)
        )

    def update(
        updates: Tree, state: Any, params: Tree = None, *, grad: Tree = None, **_: Any
    ) -> tuple[Tree, ScaleByConjugateGradientState]:
        given, carried = variables.split_like(state.position, updates)
        x = None if params is None else variables.split_like(state.position, params)[0]
        has_grad = is_laid_out_like(state.position, grad)
        grad = variables.split_like(state.position, grad)[0] if has_grad else None
        scaled, state = call_compiled(_scale, method, given, grad, x, state)
        return variables.merge(scaled, carried), state

    return optax.GradientTransformationExtraArgs(init, update)
