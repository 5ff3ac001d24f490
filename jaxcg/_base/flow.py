"""Control flow, kept apart so that `Unrolled` and the SciPy adapter can swap in their own."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import manual, sizes

Carry = TypeVar("Carry")
Out = TypeVar("Out")


def on_its_mesh(carry: Carry) -> Carry:
    """JAX cannot `vmap` a loop over an explicit mesh axis if it starts from a constant that belongs
    to no mesh."""
    for mesh in {jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(carry)}:
        if mesh.explicit_axes:
            everywhere = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
            carry = jax.tree.map(
                lambda leaf, to=everywhere: (
                    jax.sharding.reshard(leaf, to) if jax.typeof(leaf).sharding.mesh.empty else leaf
                ),
                carry,
            )
    return carry


def while_loop(
    goes_on: Callable[[Carry], Array], body: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """`lax.while_loop`, from a `carry` that may hold constants, on a mesh too."""
    body = _traced_once(body)
    typed, carry = manual.steady(body, on_its_mesh(carry), goes_on)
    return lax.while_loop(goes_on, lambda carry: typed(body(carry)), carry)


def _with_scalars_stacked(
    goes_on: Callable[[Any], Array], body: Callable[[Any], Any], carry: tuple[Any, Any]
) -> Any:
    """A loop that carries the scalars of `carry[0]` in one array for each dtype.

    On a GPU each scalar would take a launch to copy it in, and another to update it.
    """
    leaves, structure = jax.tree.flatten(carry[0])
    kinds = ["array" if jnp.ndim(leaf) else str(jnp.result_type(leaf)) for leaf in leaves]

    def stacked(own: Any, rest: Any) -> tuple[dict[str, Any], Any]:
        pairs = list(zip(jax.tree.leaves(own), kinds, strict=True))
        of_kind = lambda wanted: [leaf for leaf, kind in pairs if kind == wanted]
        stacks = {kind: jnp.stack(of_kind(kind)) for kind in sorted(set(kinds) - {"array"})}
        return {**stacks, "array": of_kind("array")}, rest

    def apart(stacks: dict[str, Any], rest: Any) -> tuple[Any, Any]:
        entries = {kind: iter(stack) for kind, stack in stacks.items()}
        return jax.tree.unflatten(structure, [next(entries[kind]) for kind in kinds]), rest

    turn = lambda now: stacked(*body(apart(*now)))
    return apart(*while_loop(lambda now: goes_on(apart(*now)), turn, stacked(*carry)))


def _traced_once(body: Callable[..., Out]) -> Callable[..., Out]:
    """Inside `shard_map` a loop's types are found first, and nested loops would multiply that."""
    return jax.jit(body) if manual.manual_axes() else body


def scan(
    body: Callable[[Carry, Any], tuple[Carry, Any]], carry: Carry, rows: Any, **options: Any
) -> tuple[Carry, Any]:
    """`lax.scan`, from a `carry` that may hold constants inside `shard_map`."""
    body = _traced_once(body)
    first_turn = lambda carry: body(carry, jax.tree.map(lambda leaf: leaf[0], rows))[0]
    typed, carry = manual.steady(first_turn, carry)

    def turn(carry: Carry, row: Any) -> tuple[Carry, Any]:
        carry, output = body(carry, row)
        return typed(carry), output

    return lax.scan(turn, carry, rows, **options)


class Flow:
    """How the iteration loops and evaluates. This one is the fastest, and has no reverse mode."""

    most_turns = 250  # of a loop within a line search, should the search never give up

    def cycles(
        self, goes_on: Callable[[Carry], Array], body: Callable[[Carry], Carry], carry: Carry
    ) -> Carry:
        """The outer loop, with one check in each turn. A turn leaves an ended run as it is."""
        return while_loop(lambda carry: in_any_problem(goes_on(carry)), body, carry)

    def until_check(
        self, goes_on: Callable[[Carry], Array], body: Callable[[Carry], Carry], carry: Carry
    ) -> Carry:
        """The iterations between two checks."""
        return while_loop(goes_on, body, carry)

    def loop(
        self, goes_on: Callable[[Carry], Array], body: Callable[[Carry], Carry], carry: Carry
    ) -> Carry:
        """A loop within a line search or an examination."""
        return while_loop(goes_on, body, carry)

    def only_if(self, wanted: Array, change: Callable[[Carry], Carry], carry: Carry) -> Carry:
        """`change(carry)` if it is `wanted`. Unlike `lax.cond`, such a loop copies nothing."""

        def once(given: tuple[Array, Carry]) -> tuple[Array, Carry]:
            return jnp.zeros_like(wanted), change(given[1])

        return self.loop(lambda given: given[0], once, (wanted, carry))[1]

    def search_loop(self, variables: int) -> Callable[..., Any]:
        """The `loop` of a line search, which carries its own state and whatever it has found."""
        return _with_scalars_stacked if variables >= sizes.STACKED_SCALARS else self.loop

    def call(self, function: Callable[..., Out], *args: Any) -> Out:
        """Do the arithmetic between two evaluations, which a loop in Python would compile."""
        return function(*args)

    def scalars(self, function: Callable[..., Out], *args: Any) -> Out:
        """Call a function of a few scalars, whose untaken branches may not be finite."""
        return function(*args)

    def trial(self, evaluate: Callable[[Array], Out], step: Array) -> Out:
        """Evaluate at a step where the objective may not be finite."""
        return evaluate(step)

    def without_derivatives(self) -> "Flow":
        """The flow for work that no derivative passes through."""
        return self


class Stages(NamedTuple):
    """A computation that steps until it has to be settled, for as long as it is live."""

    begin: Callable[[], Any]
    is_stepping: Callable[[Any], Array]
    step: Callable[[Any], Any]
    settle: Callable[[Any], Any]
    is_live: Callable[[Any], Array]
    result: Callable[[Any], Any]

    def finish(self, first: Any, flow: Flow) -> Any:
        def cycle(now: Any) -> Any:
            with jax.named_scope("iterations"):
                now = flow.until_check(self.is_stepping, self.step, now)
            with jax.named_scope("check"):
                return self.settle(now)

        return flow.cycles(self.is_live, cycle, first)

    def run(self, flow: Flow) -> Any:
        return self.result(self.finish(self.begin(), flow))


@jax.custom_batching.custom_vmap
def in_any_problem(flag: Array) -> Array:
    """`flag`, or under `vmap` whether it holds for any problem.

    A loop on this condition does not copy its whole carry at each turn to hold back the problems
    that have finished, so its body must leave those as they are.
    """
    return flag


@in_any_problem.def_vmap
def _over_the_batch(_size: int, _batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return in_any_problem(jnp.any(flag)), False


only_if = Flow().only_if
