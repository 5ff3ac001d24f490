"""A metric that the user gives."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg._base.metric import Metric
from jaxcg._base.packing import Packing
from jaxcg._base.part import static
from jaxcg._base.tree import Tree


class Operator(Metric):
    """A user's function `v -> M⁻¹v`."""

    function: Callable[[Tree], Tree]
    packing: Packing = static()
    name = "the one given"
    is_definite = False

    def apply(self, memory: Any, x: Tree, v: Tree) -> Tree:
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
