"""Runs whose states are stored in `fixtures/`, and the code that writes a new set.

`python -m tests.stored FOLDER [NAME ...]` writes one with the jaxcg that is installed. It uses
public names alone, so it runs under any release.
"""

import pathlib
import pickle
import sys

import jax
import jax.numpy as jnp
import optax
import orbax.checkpoint as ocp
from flax import serialization

import jaxcg
from jaxcg import Method, precondition
from tests.common import rosenbrock

SAVED_AFTER = 5


def loss(params):
    return rosenbrock(params["w"]) + (params["b"] - 2) ** 2


def start():
    return {"w": jnp.array([-1.2, 1.0, 0.0]), "b": jnp.zeros(())}


def residuals(params):
    w = params["w"]
    return 10 * (w[1:] - w[:-1] ** 2), 1 - w[:-1], params["b"] - 2


def by_method(method, fun=loss):
    return method.init(fun, start()), lambda state: method.step(fun, state)


def by_optimizer(optimizer):
    @jax.jit
    def step(saved):
        params = saved["params"]
        state = saved["state"]
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        return {"params": optax.apply_updates(params, updates), "state": state}

    return {"params": start(), "state": optimizer.init(start())}, step


def two_pairs():
    return Method(preconditioner=precondition.LimitedMemory(2))


RUNS = {  # each gives a first state and the function that advances it
    "state": lambda: by_method(Method()),
    "limited_memory": lambda: by_method(two_pairs()),
    "optimizer": lambda: by_optimizer(jaxcg.conjugate_gradient()),
    "optimizer_with_memory": lambda: by_optimizer(jaxcg.conjugate_gradient(two_pairs())),
    "direction": lambda: by_optimizer(
        optax.chain(
            jaxcg.scale_by_conjugate_gradient(),
            optax.scale(-1),
            optax.scale_by_zoom_linesearch(30, curv_rtol=0.1),
        )
    ),
}


def diagonal():
    return Method(preconditioner=precondition.LimitedMemory(2, diagonal=True))


if hasattr(precondition, "Dense"):  # from release 0.2 on
    RUNS["dense"] = lambda: by_optimizer(jaxcg.conjugate_gradient(jaxcg.methods.automatic()))
    RUNS["diagonal"] = lambda: by_method(diagonal())


def over_an_operator():
    return Method(preconditioner=precondition.LimitedMemory(2, initial=lambda x, v: v))


def factored():
    return Method(preconditioner=precondition.Kronecker(2))


if hasattr(precondition, "Kronecker"):  # from release 0.3 on
    RUNS["kronecker"] = lambda: by_optimizer(jaxcg.conjugate_gradient(factored()))
    RUNS["gauss_newton"] = lambda: by_method(
        jaxcg.methods.automatic(), jaxcg.SumOfSquares(residuals)
    )
    RUNS["operator"] = lambda: by_method(over_an_operator())


def result():
    return jaxcg.minimize(loss, start(), method=Method(), history=True, max_iterations=SAVED_AFTER)


def settings():
    """Everything besides states and results that a user might pickle."""
    parts = [getattr(jaxcg.methods, name)() for name in ("family", "sellami_prp", "grippo_lucidi")]
    parts += [Method(), two_pairs(), Method(preconditioner=precondition.Diagonal(2.0))]
    parts += [jaxcg.Implicit(strict=False), jaxcg.Unrolled(3), jaxcg.Status.NO_PROGRESS]
    parts += [jaxcg.restart.Reason.RULE, jaxcg.beta.Products(*range(12))]
    parts += [jaxcg.minimize, jaxcg.minimize_batch, jaxcg.scipy_method, jaxcg.conjugate_gradient]
    return parts


def default_result():
    return jaxcg.minimize(loss, start(), history=True, max_iterations=SAVED_AFTER)


def default_settings():
    """The default method of release 0.2, its parts, and the preconditioners that it added."""
    default = jaxcg.methods.automatic()
    parts = [default, default.beta, default.line_search, default.restart, default.preconditioner]
    return [*parts, precondition.Automatic(max_bytes=1e6), precondition.Dense(), diagonal()]


def constrained_result():
    sets = {"equality": lambda p: {"sum": p["w"].sum() - 2}, "inequality": lambda p: 1 - p["b"]}
    return jaxcg.minimize(
        loss, start(), lower={"w": -2}, history=True, max_iterations=SAVED_AFTER, **sets
    )


RESULTS = {"result": result, "default_result": default_result}
if hasattr(jaxcg, "intervals"):  # from release 0.4 on
    RESULTS["constrained_result"] = constrained_result
SETTINGS = {"settings": settings, "default_settings": default_settings}


def advance(state, step, times):
    for _ in range(times):
        state = step(state)
    return state


def save(path, state):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(path, state)
    # Orbax reads only that this file exists, and writes the absolute path into it.
    (path / "commit_success.txt").write_text("Checkpoint commit was successful\n")


def write(folder, names):
    for name in names or [*RUNS, *RESULTS, *SETTINGS]:
        if name in RUNS:
            stored = advance(*RUNS[name](), SAVED_AFTER)
            (folder / f"{name}.msgpack").write_bytes(serialization.to_bytes(stored))
        else:
            stored = (RESULTS | SETTINGS)[name]()
        if name not in SETTINGS:
            save(folder / name, stored)
            stored = jax.device_get(stored)
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(stored))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write(pathlib.Path(sys.argv[1]).resolve(), sys.argv[2:])
