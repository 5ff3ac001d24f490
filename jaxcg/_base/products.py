"""The scalars of an iteration, which are all that a beta rule or a restart rule sees."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from jax import Array

PARABOLA = 1e-8  # a line whose `bend` is at most this is a parabola but for rounding


class Products(NamedTuple):
    """Inner products of the new gradient `g`, the last gradient `g₋` and the last direction `d₋`.

    With a preconditioner they are taken in its metric: `gg` is `g·M⁻¹g` and `dd` is `d₋·M d₋`.
    When the gradient is so large or small that its square could leave the range of the dtype, the
    products all carry one common factor. A rule that is a ratio of them does not notice.

    Attributes:
        gg: `g·g`.
        gg_old: `g₋·g₋`.
        cross: `g·g₋`.
        gd: `g·d₋`.
        gd_old: `g₋·d₋`.
        dd: `d₋·d₋`.
        beta_old: The β that made `d₋`.
        distance: `‖x - x₋‖`.
        k: The papers' index of the new gradient, as a float: 2 when the first β is formed.
        since_restart: The number of steps since the last restart, as a float.
        size: The number of real variables, as a float.
        bend: The largest relative departure from a parabola among the lines searched since the
            last restart. It is 1 when that is not known.
    """

    gg: Array
    gg_old: Array
    cross: Array
    gd: Array
    gd_old: Array
    dd: Array
    beta_old: Array
    distance: Array
    k: Array
    since_restart: Array
    size: Array
    bend: Array

    @property
    def gy(self) -> Array:
        """`g·y`, where `y = g - g₋`."""
        return self.gg - self.cross

    @property
    def dy(self) -> Array:
        """`d₋·y`."""
        return self.gd - self.gd_old

    @property
    def yy(self) -> Array:
        """`y·y`."""
        return self.gg - 2 * self.cross + self.gg_old


Rule: TypeAlias = Callable[[Products], Array]
