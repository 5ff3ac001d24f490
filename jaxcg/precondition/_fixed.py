"""Metrics that do not learn from the steps."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base.metric import Secant
from jaxcg._base.packing import Packing
from jaxcg._base.part import Part, static
from jaxcg._base.tree import Tree


class Identity(Part):
    """Plain CG."""

    name: ClassVar[str] = "none (plain CG)"
    learns: ClassVar[bool] = False
    needs_probes: ClassVar[bool] = True
    is_contraction: ClassVar[bool] = True

    def init(self, x: Tree) -> Any:
        return None

    def apply(self, memory: Any, v: Tree) -> Tree:
        return v

    def learn(self, memory: Any, secant: Secant) -> Any:
        return memory

    def is_trusted(self, memory: Any) -> Array:
        return jnp.array(False)


class Given(Identity):
    """A user's function `v -> M⁻¹v`."""

    function: Callable[[Tree], Tree]
    packing: Packing = static()
    name: ClassVar[str] = "the one given"
    is_contraction: ClassVar[bool] = False

    def apply(self, memory: Any, v: Tree) -> Tree:
        v = self.packing.unpack(v)
        z = self.function(v)
        given = [jnp.shape(leaf) for leaf in jax.tree.leaves(z)]
        wanted = [leaf.shape for leaf in jax.tree.leaves(v)]
        if given != wanted or len({jax.tree.structure(z), jax.tree.structure(v)}) > 1:
            raise ValueError(
                f"The preconditioner returned a {type(z).__name__} with shapes {given}; the "
                f"parameters are a {type(v).__name__} with shapes {wanted}."
            )
        return self.packing.pack(jax.tree.map(lambda a, like: jnp.asarray(a, like.dtype), z, v))
