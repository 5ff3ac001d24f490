"""The user's function, traced once and checked, and its gradient."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import sizes, tree
from jaxcg._base.flat import flatten, unflatten
from jaxcg._base.packing import Packing, may_be_sharded, packing_in_order
from jaxcg._base.tree import Tree
from jaxcg._base.variables import ARRAYS
from jaxcg._compile import jaxprs, residuals
from jaxcg._compile.cost import Cost, cost_of
from jaxcg._compile.diagnosis import diagnose
from jaxcg._compile.residuals import without_residuals
from jaxcg._compile.user_code import Derivative

Run = Callable[[list[Any], Tree], Any]


class Objective(Protocol):
    def __call__(self, x: Tree) -> tuple[Array, Any]:
        """The value and the auxiliary output."""

    def with_grad(self, x: Tree) -> tuple[tuple[Array, Any], Tree]:
        """Those, and the gradient."""

    def has_products(self, x: Tree) -> bool:
        """Whether JAX can differentiate the gradient forwards, along many directions at once."""

    def precision(self, eps: float) -> float:
        """The relative error of the gradient, where that of the value is `eps`."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function traced once. Every array that it closed over is a leaf, so derivatives see it."""

    constants: list[Any]
    run: Run = dataclasses.field(metadata={"static": True})

    def __call__(self, x: Tree) -> Any:
        return self.run(self.constants, x)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TracedObjective(Traced):
    """An `Objective`. `forward` says that JAX has no reverse mode for it."""

    run_with_grad: Run = dataclasses.field(metadata={"static": True})
    forward: bool = dataclasses.field(metadata={"static": True})

    def with_grad(self, x: Tree) -> Any:
        return self.run_with_grad(self.constants, x)

    def has_products(self, x: Tree) -> bool:
        product = lambda v: jax.jvp(lambda x: self.with_grad(x)[1], (x,), (v,))[1]
        return jaxprs.is_differentiable(jax.vmap(product), jax.tree.map(lambda leaf: leaf[None], x))

    def precision(self, eps: float) -> float:
        return eps

    def extended(self, extra: Any, run: Any, with_grad: Any) -> "TracedObjective":
        """One whose functions take `(self, extra, x)`, and whose constants hold all of those."""
        constants, structure = jax.tree.flatten((self, extra))
        of_constants = lambda function: jax.jit(
            lambda constants, x: function(*jax.tree.unflatten(structure, constants), x)
        )
        return TracedObjective(constants, of_constants(run), of_constants(with_grad), self.forward)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Expansion:
    """The derivatives of a sum of squares of so many real `residuals`. See that module."""

    first_order: Callable[[Tree], residuals.FirstOrder]
    second_order: Callable[[Tree], residuals.SecondOrder]
    residuals: int = dataclasses.field(metadata={"static": True})


def _trace(function: Callable[[Tree], Any], x: Tree) -> tuple[Traced, jaxprs.Trace]:
    found = jaxprs.trace(function, x)
    concrete = not any(isinstance(constant, jax.core.Tracer) for constant in found.constants)
    if jax.config.jax_disable_jit and concrete:  # type: ignore[attr-defined]
        return Traced([], lambda _, x: function(x)), found  # so that breakpoints work
    return _with_refs_read(found), found


def _with_refs_read(found: jaxprs.Trace) -> Traced:
    """A pure function, which holds the present value of each `jax.Ref` that it closed over.

    Every evaluation gets references of its own, so what one writes does not reach the next.
    """
    evaluate = found.evaluator()
    are_refs = [isinstance(constant, jax.Ref) for constant in found.constants]

    def on_refs(function: Callable[[Any], Any], constants: list[Any]) -> list[Any]:
        pairs = zip(constants, are_refs, strict=True)
        return [function(constant) if is_ref else constant for constant, is_ref in pairs]

    values = on_refs(lambda ref: ref[...], found.constants)
    return Traced(values, lambda values, x: evaluate(on_refs(jax.new_ref, values), x))


def trace(function: Callable[[Tree], Any], x: Tree) -> Traced:
    return _trace(function, x)[0]


def _is_pair(output: Any) -> bool:
    return isinstance(output, tuple | list) and len(output) == 2


def apart_from_aux(output: Any, has_aux: bool, name: str) -> tuple[Any, Any]:
    if has_aux and not _is_pair(output):
        raise TypeError(f"With has_aux=True the objective must return a pair ({name}, aux).")
    return output if has_aux else (output, None)


def value_and_aux(output: Any, has_aux: bool) -> tuple[Array, Any]:
    value, aux = apart_from_aux(output, has_aux, "value")
    if not isinstance(value, (*ARRAYS, float, int)):
        shapes = [getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(value)]
        fix = "pass has_aux=True" if _is_pair(output) and not has_aux else "return one number"
        raise TypeError(
            f"The objective must return a scalar, but returned a {type(value).__name__} "
            f"with shapes {shapes}: {fix}."
        )
    value = jnp.asarray(value)
    if value.size != 1:
        raise TypeError(
            f"The objective must return a scalar, but returned shape {value.shape}: reduce it, "
            "say with jnp.sum, or solve a batch of problems with jax.vmap or minimize_batch."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(f"The objective must return a real floating value, not {value.dtype}.")
    return value.reshape(()).astype(value.dtype), aux


def output_of(fun: Callable[..., Any], x: Tree, args: tuple[Any, ...]) -> Any:
    """`fun(x, *args)`, with a clear error for each common mistake in `fun`."""
    try:
        return fun(x, *args)
    except Exception as error:
        if (clearer := diagnose(error, args)) is None:
            raise
        raise clearer from error


def gradient(function: Callable[[Tree], Any], x: Tree) -> Any:
    return jax.value_and_grad(function, has_aux=True)(x)


DERIVATIVES = gradient, residuals.first_order_if_possible, residuals.second_order_if_possible


def _by_own_rules(fun: Any, derivative: Derivative, x: Tree, data: list[Any]) -> Any:
    return fun.by_own_rules(DERIVATIVES.index(derivative), x, data)


class FirstTrace(NamedTuple):
    objective: Traced
    with_gradient: Traced | None  # if the objective comes with that, as one with custom rules does
    product: Traced | None  # with its Hessian, likewise
    cost: Cost  # of a value
    residuals: int  # the real ones, or none if it is no sum of squares


def trace_objective(fun: Any, x: Tree, data: list[Any]) -> FirstTrace:
    traced, found = _trace(lambda x: fun(x, data), x)
    both, of_both = _trace(lambda x: _by_own_rules(fun, gradient, x, data), x)
    _, beside = found.shapes
    count = tree.size(beside.residuals) if isinstance(beside, residuals.WithResiduals) else 0
    if not of_both.jaxpr.outvars:
        return FirstTrace(traced, None, None, cost_of(found.jaxpr), count)
    product, of_product = _trace(lambda pair: fun.hessian_times(pair[0], data, pair[1]), (x, x))
    twice = bool(of_product.jaxpr.outvars)
    return FirstTrace(traced, both, product if twice else None, cost_of(found.jaxpr), count)


def expansion_of(fun: Any, first_trace: FirstTrace, x: Tree, data: list[Any]) -> Expansion | None:
    """That of a sum of squares, if JAX can make it and its residuals lie on one device."""
    traced = first_trace.objective
    if may_be_sharded((x, traced.constants)):
        return None
    packing = packing_in_order(x)

    def traced_if_possible(derivative: Derivative) -> Traced | None:
        def of_packed(packed: Tree) -> Any:
            x = packing.unpack(packed)
            own = _by_own_rules(fun, derivative, x, data)
            return derivative(traced, x) if own is None else own

        found = jaxprs.trace(of_packed, packing.pack(x))
        return Traced(found.constants, jax.jit(found.evaluator())) if found.shapes else None

    first = traced_if_possible(residuals.first_order_if_possible)
    if first is None or (second := traced_if_possible(residuals.second_order_if_possible)) is None:
        return None
    return Expansion(first, second, first_trace.residuals)


def _by_forward_mode(run: Run, constants: list[Any], x: Tree) -> Any:
    def of_vector(vector: Array) -> tuple[Array, Any]:
        output = run(constants, unflatten(vector, x))
        return output[0], output

    slopes, output = jax.jacfwd(of_vector, has_aux=True)(flatten(x))
    return output, tree.conj(unflatten(slopes.astype(tree.scalar_dtype(x)), x))


def _with_own_rules(
    traced: Traced, both: Traced, product: Traced | None, packing: Packing
) -> TracedObjective:
    """These traces have lost their custom rules, so JAX must not differentiate them."""
    run_alone, run_both, run_product = traced.run, both.run, product.run if product else None

    def run(constants: list[Any], x: Tree) -> Any:
        return without_residuals(run_alone(constants[0], packing.unpack(x)))

    @jax.custom_jvp
    def run_with_grad(constants: list[Any], x: Tree) -> Any:
        output, grad = run_both(constants[1], packing.unpack(x))
        return without_residuals(output), packing.pack(grad)

    @run_with_grad.defjvp
    def _of_the_gradient(primals: Any, tangents: Any) -> Any:
        if run_product is None:
            raise TypeError("The objective has no second derivative.")
        constants, x = primals
        output, grad = run_with_grad(constants, x)
        image = run_product(constants[2], (packing.unpack(x), packing.unpack(tangents[1])))
        return (output, grad), (
            jax.custom_derivatives.zero_from_primal(output),
            packing.pack(image),
        )

    constants = [traced.constants, both.constants, product and product.constants]
    return TracedObjective(constants, jax.jit(run), jax.jit(run_with_grad), forward=False)


def with_gradient(first_trace: FirstTrace, x: Tree, packing: Packing) -> TracedObjective:
    """The objective on packed vectors like `x`. Its gradient is traced and lowered only once."""
    traced, both = first_trace.objective, first_trace.with_gradient
    if both is not None:
        return _with_own_rules(traced, both, first_trace.product, packing)

    run_unpacked = traced.run  # the program keeps these functions, so they must hold no constant

    def on_packed(constants: list[Any], x: Tree) -> Any:
        return without_residuals(run_unpacked(constants, packing.unpack(x)))

    run = jax.jit(on_packed)
    reverse = jax.jit(jax.value_and_grad(on_packed, argnums=1, has_aux=True))
    try:
        reverse.trace(traced.constants, x)
        return TracedObjective(traced.constants, run, run_with_grad=reverse, forward=False)
    except (ValueError, NotImplementedError) as error:
        refusal = error
    forward = jax.jit(functools.partial(_by_forward_mode, run))
    try:
        jax.eval_shape(lambda x: jax.jvp(lambda x: run(traced.constants, x)[0], (x,), (x,)), x)
    except (ValueError, TypeError, NotImplementedError):
        raise TypeError(
            "JAX cannot differentiate the objective, in either mode. Give the step that it names a "
            "jax.custom_jvp, or use scipy.optimize.minimize(..., method=jaxcg.scipy_method), which "
            f"takes differences. JAX says: {refusal}"
        ) from refusal
    if tree.size(x) > sizes.MOST_FORWARD:
        raise ValueError(
            "JAX has no reverse mode for the objective, as with an inner lax.while_loop, and "
            f"forward mode is too slow for its {tree.size(x)} variables; the limit is "
            f"{sizes.MOST_FORWARD}. Use lax.scan or a fori_loop of fixed length, or in diffrax the "
            "default adjoint."
        ) from refusal
    return TracedObjective(traced.constants, run, run_with_grad=forward, forward=True)
