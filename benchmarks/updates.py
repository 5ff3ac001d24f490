"""Races the manual's training loop against the same loop with optax's L-BFGS, in float32.

Name some of first, models. It runs on whatever device JAX finds.

models: the time to L-BFGS's training loss, and the loss on held-out data, on models with
    normalisation, attention, recurrence and embeddings.
first: the time to trace and compile one step of training, and to take one.
"""

import functools
import multiprocessing
import sys
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcg
from benchmarks import architectures, networks, table
from benchmarks.timing import race

UPDATES = 300
SEEDS = 10, 11, 12  # none of which was used in tuning
RIVALS = {
    "L-BFGS": (optax.lbfgs, optax.value_and_grad_from_state),
    "jaxcg": (jaxcg.optimizer, jaxcg.value_and_grad_from_state),
}


def _from_last_member(loss):
    """optax's cache finds a field by its name, and attention has a parameter named `value`."""

    def cached(params, *, state):
        search = state[-1]
        stored = lambda: (search.value, search.grad)
        return jax.lax.cond(jnp.isfinite(search.value), stored, lambda: both(params))

    both = jax.value_and_grad(loss)
    return cached


class Loop:
    """One compiled step of training, and the seconds that it took to trace and compile."""

    def __init__(self, rival, loss, params):
        make, cache = RIVALS[rival]
        optimizer = make()
        cached = _from_last_member(loss) if rival == "L-BFGS" else cache(loss)

        def step(params, state):
            value, grad = cached(params, state=state)
            updates, state = optimizer.update(
                grad, state, params, value=value, grad=grad, value_fn=loss
            )
            return optax.apply_updates(params, updates), state

        strong = lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf))
        params = jax.tree.map(jnp.asarray, params)
        self.start = jax.tree.map(strong, (params, jax.jit(optimizer.init)(params)))
        jax.clear_caches()
        before = time.perf_counter()
        self.step = jax.jit(step).lower(*self.start).compile()
        self.compiling = time.perf_counter() - before

    def points(self, updates):
        """The parameters after each update."""
        params, state = self.start
        for _ in range(updates):
            params, state = self.step(params, state)
            yield params

    def run(self, updates):
        *_, last = self.points(updates)
        return last


class Outcome(NamedTuple):
    """Of one optimizer on one task. The level is 2% above the last training loss of L-BFGS."""

    updates: float  # to the level
    seconds: float
    seconds_with_compiling: float
    held_out_at_level: float
    last_loss: float
    last_held_out: float


def outcomes(task):
    loops = {rival: Loop(rival, task.loss, task.params) for rival in RIVALS}
    judge = jax.jit(lambda params: jnp.stack([task.loss(params), task.held_out(params)]))
    curves = {name: np.array([*map(judge, loop.points(UPDATES))]) for name, loop in loops.items()}
    level = 1.02 * curves["L-BFGS"][-1, 0]
    needed = {name: int(np.argmax(curve[:, 0] <= level)) + 1 for name, curve in curves.items()}
    times = race({name: functools.partial(loops[name].run, needed[name]) for name in loops}, 2)
    for name, curve in curves.items():
        loss, held_out = curve[needed[name] - 1]
        seconds = times[name] if loss <= level else np.inf
        yield Outcome(needed[name], seconds, seconds + loops[name].compiling, held_out, *curve[-1])


def models():
    """Each figure is the median over the seeds. A ratio has the worst seed in brackets."""
    lines = []
    for name, make in architectures.TASKS.items():
        with jax.default_matmul_precision(None if jax.default_backend() == "cpu" else "highest"):
            found = np.array([list(outcomes(make(seed))) for seed in SEEDS])
        theirs, ours = (Outcome(*row) for row in np.median(found, 0))
        ratios = Outcome(*(found[:, 1] / found[:, 0]).T)
        ratio = lambda each: f"{np.median(each):.2f} ({each.max():.2f})"
        lines.append(
            [
                name,
                f"{theirs.updates:.0f}, {ours.updates:.0f}",
                f"{theirs.seconds:.2f} s",
                ratio(ratios.seconds),
                ratio(ratios.seconds_with_compiling),
                ratio(ratios.held_out_at_level),
                f"{theirs.last_loss:.2g}, {ours.last_loss:.2g}",
                f"{theirs.last_held_out:.2g}, {ours.last_held_out:.2g}",
                ratio(ratios.last_held_out),
            ]
        )
        print(*lines[-1], file=sys.stderr)
    to_the_level = ["updates", "L-BFGS's time", "time", "with compiling", "held-out loss there"]
    return ["model", *to_the_level, "last training loss", "last held-out loss", "its ratio"], lines


FIRST = {"autoencoder": networks.autoencoder, "square Poisson": networks.square_poisson}
FIRST |= architectures.TASKS


def _first_times(rival, name):
    """The seconds to compile a step, and to take one."""
    loss, *_, params = FIRST[name]()
    loop = Loop(rival, loss, params)
    return loop.compiling, race({"": functools.partial(loop.run, 50)})[""] / 50


def first():
    """Each time is from a new process, since XLA remembers the kernels that it has tuned."""
    lines = []
    for name in FIRST:
        compiling, running = {}, {}
        for rival in RIVALS:
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                compiling[rival], running[rival] = pool.apply(_first_times, (rival, name))
        lines.append(
            [
                name,
                f"{compiling['L-BFGS']:.1f} s",
                f"{compiling['jaxcg'] / compiling['L-BFGS']:.2f}",
                f"{1e3 * running['L-BFGS']:.2f} ms",
                f"{running['jaxcg'] / running['L-BFGS']:.2f}",
            ]
        )
        print(*lines[-1], file=sys.stderr)
    return ["model", "L-BFGS compiles in", "jaxcg's ratio", "its update", "jaxcg's ratio"], lines


if __name__ == "__main__":
    for part in sys.argv[1:] or ["first", "models"]:
        print(table.markdown(*globals()[part]()), end="\n\n", flush=True)
