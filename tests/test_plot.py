import jax
import numpy as np
import pytest

import jaxcg
from tests.common import START, assert_close, rosenbrock


@pytest.mark.long
def test_convergence_draws_the_rows_that_were_used():
    batch = jax.vmap(lambda x: jaxcg.minimize(rosenbrock, x, history=True, max_iterations=99))(
        np.stack([START, 0 * START])
    )
    axes = jaxcg.plot.convergence(
        {"batch": batch, "first": jax.tree.map(lambda leaf: leaf[0], batch)}
    )
    for line, i in zip(axes.lines, (0, 1, 0), strict=True):
        assert_close(line.get_ydata(), batch.history.grad_norm[i, : batch.iterations[i] + 1])
    assert [text.get_text() for text in axes.get_legend().texts] == ["batch", "first"]
    line = jaxcg.plot.convergence(batch, quantity="value", by_evaluations=True).lines[0]
    assert line.get_xdata()[-1] == batch.gradient_evaluations[0] + batch.value_evaluations[0]
    with pytest.raises(ValueError, match="history=True"):
        jaxcg.plot.convergence(jaxcg.Result(*[None] * 9))


def test_the_path_runs_from_the_start_to_the_minimum():
    points = jaxcg.plot.path(rosenbrock, START).lines[0].get_xydata()
    assert_close(points[[0, -1]], np.array([START, [1, 1]]))
