"""What the iteration asks of a preconditioner."""

from typing import Any, NamedTuple, Protocol

from jax import Array

from jaxcg._base.tree import Tree


class Secant(NamedTuple):
    """A finished step `s = step * direction`, from which a metric may learn.

    Attributes:
        step: The α of the step, which is zero if the search found no lower point.
        direction: The direction that was searched.
        change: `y`, the change in the gradient over the step.
        expected: `d·Md`, the curvature along the direction that the metric expected.
        iterations: The number of this step in the run.
        misled: Whether the metric has shown itself bad: the search found no lower point along
            its direction, or it proved not to be positive definite.
        bend: How far the line departed from a parabola, between 0 and 1.
    """

    step: Array
    direction: Tree
    change: Tree
    expected: Array
    iterations: Array
    misled: Array
    bend: Array


class Metric(Protocol):
    """The matrix M in whose inner product CG works. All that changes in it is its `memory`."""

    @property
    def learns(self) -> bool:
        """Whether `learn` changes M."""

    @property
    def is_contraction(self) -> bool:
        """Whether `M⁻¹` is known to be positive definite and to lengthen no vector.

        The iteration then skips its guards against an uphill direction and against overflow.
        """

    @property
    def needs_probes(self) -> bool:
        """Whether steps after the first may be untrusted, and so worth a value to size them."""

    @property
    def name(self) -> str:
        """What a printed `Result` calls it."""

    def init(self, x: Tree) -> Any:
        """The memory at the start of a run, as a pytree of arrays."""

    def apply(self, memory: Any, v: Tree) -> Tree:
        """`M⁻¹v`."""

    def learn(self, memory: Any, secant: Secant) -> Any:
        """The memory after one more step."""

    def is_trusted(self, memory: Any) -> Array:
        """Whether a step of α = 1 is likely to be accepted."""
