"""States saved with Orbax resume bit for bit, and those in `fixtures/` must open for ever.

`python -m tests.test_checkpoint FOLDER` writes a new set, for when the format gains a version.
"""

import pathlib
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest

import jaxcg
from tests.common import assert_close, rosenbrock

pytestmark = pytest.mark.usefixtures("lenient")
FIXTURES = pathlib.Path(__file__).parent / "fixtures"
SAVED_AFTER = 5


def loss(params):
    return rosenbrock(params["w"]) + (params["b"] - 2) ** 2


def start():
    return {"w": jnp.array([-1.2, 1.0, 0.0]), "b": jnp.zeros(())}


def by_method(method):
    return method.init(loss, start()), lambda state: method.step(loss, state)


def by_optimizer(optimizer):
    @jax.jit
    def step(saved):
        params, state = saved["params"], saved["state"]
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        return {"params": optax.apply_updates(params, updates), "state": state}

    return {"params": start(), "state": optimizer.init(start())}, step


RUNS = {
    "state": lambda: by_method(jaxcg.Method()),
    "limited_memory": lambda: by_method(
        jaxcg.Method(preconditioner=jaxcg.precondition.LimitedMemory(2))
    ),
    "optimizer": lambda: by_optimizer(jaxcg.conjugate_gradient()),
    "direction": lambda: by_optimizer(
        optax.chain(
            jaxcg.scale_by_conjugate_gradient(),
            optax.scale(-1),
            optax.scale_by_zoom_linesearch(30, curv_rtol=0.1),
        )
    ),
}


def advance(state, step, times):
    for _ in range(times):
        state = step(state)
    return state


def save(path, state):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(path, state)


def restore(path, like):
    with ocp.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(path, like)


@pytest.mark.parametrize("name", RUNS)
def test_a_saved_run_resumes(name, tmp_path):
    first, step = RUNS[name]()
    middle = advance(first, step, SAVED_AFTER)
    save(tmp_path / name, middle)
    assert_close(advance(restore(tmp_path / name, first), step, 9), advance(middle, step, 9), 0)

    for version in FIXTURES.iterdir():
        last = advance(restore(version / name, first), step, 300)
        params = last.x if isinstance(last, jaxcg.State) else last["params"]
        assert_close(params, {"w": np.ones(3), "b": 2.0}, 1e-6)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, make in RUNS.items():
        save(pathlib.Path(sys.argv[1]).resolve() / name, advance(*make(), SAVED_AFTER))
