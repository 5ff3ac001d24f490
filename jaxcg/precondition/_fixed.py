"""A metric that the user gives."""

from collections.abc import Callable
from typing import Any

from jaxcg._base.metric import Metric
from jaxcg._base.packing import Packing
from jaxcg._base.part import static
from jaxcg._base.roles import PRECONDITIONER, Role
from jaxcg._base.tree import Tree


def applied(role: Role, function: Callable[[Tree], Tree], packing: Packing, v: Tree) -> Tree:
    """The user's `function` of their own leaves, on a packed vector."""
    return packing.pack(role.vector(function, packing.unpack(v)))


class Operator(Metric):
    """A user's function `v -> M⁻¹v`."""

    function: Callable[[Tree], Tree]
    packing: Packing = static()
    name = "the one given"
    is_definite = False
    has_scales = True

    def apply(self, memory: Any, x: Tree, v: Tree) -> Tree:
        return applied(PRECONDITIONER, self.function, self.packing, v)
