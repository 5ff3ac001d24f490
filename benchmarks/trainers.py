"""Trains by any optax optimizer against the clock, and tunes those that have a learning rate."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.timing import seconds

SOAP_REFRESH = 10  # steps between two updates of its eigenvectors
WARM_UP = 0.05  # of the steps
RUNG = 2.5  # the ratio between two rates that are tried
MOMENTA = 0.9, 0.97, 0.99
READINGS = 25  # of the loss, in one run


def soap(rate, momentum):
    """Vyas et al. (arXiv 2409.11321): Adam in the eigenvectors of Shampoo's factors."""
    decay = jnp.maximum(momentum, 0.95)
    matrix = lambda leaf: leaf.reshape(-1, leaf.shape[-1])

    def first(leaf):
        zeros = jnp.zeros_like(matrix(leaf))
        sides = [jnp.eye(length, dtype=leaf.dtype) for length in zeros.shape]
        return zeros, zeros, [0 * side for side in sides], sides

    def refreshed(factors, bases, squares):
        """One step of orthogonal iteration, after sorting by the estimated eigenvalues."""
        new = []
        for axis, (factor, basis) in enumerate(zip(factors, bases, strict=True)):
            image = (factor / jnp.trace(factor) + 1e-12 * jnp.eye(len(factor))) @ basis
            order = jnp.argsort(-jnp.sum(basis * image, 0))
            squares = jnp.take(squares, order, axis)
            new.append(jnp.linalg.qr(image[:, order])[0])
        return new, squares

    def of_leaf(count, grad, state):
        mean, squares, factors, bases = state
        g = matrix(grad)
        factors = [decay * factors[0] + g @ g.T, decay * factors[1] + g.T @ g]
        due = (count % SOAP_REFRESH == 0) | (count < SOAP_REFRESH)
        bases, squares = jax.lax.cond(due, refreshed, lambda *a: a[1:], factors, bases, squares)
        left, right = bases
        mean = momentum * mean + (1 - momentum) * g
        squares = decay * squares + (1 - decay) * (left.T @ g @ right) ** 2
        spread = jnp.sqrt(squares / (1 - decay**count))
        spread += jnp.finfo(g.dtype).eps * spread.max() + 1e-12  # an entry may round to zero
        step = left @ (left.T @ mean @ right / spread) @ right.T / (1 - momentum**count)
        return -rate(count) * step.reshape(grad.shape), (mean, squares, factors, bases)

    def update(grads, state, params=None):
        leaves, structure = jax.tree.flatten(grads)
        count = state[0] + 1
        steps, states = zip(*map(functools.partial(of_leaf, count), leaves, state[1]), strict=True)
        return structure.unflatten(steps), (count, list(states))

    init = lambda params: (jnp.int32(0), list(map(first, jax.tree.leaves(params))))
    return optax.GradientTransformation(init, update)


WITH_A_RATE = {
    "Adam": lambda rate, momentum: optax.adam(rate, momentum),
    "Muon": lambda rate, momentum: optax.contrib.muon(rate, beta=momentum, adam_b1=momentum),
    "SOAP": soap,
}


def scheduled(make, rate, momentum, steps):
    """A linear warm-up, and a cosine decay to zero."""

    def schedule(count):
        done = count / steps
        return rate * jnp.minimum(done / WARM_UP, (1 + jnp.cos(np.pi * done)) / 2)

    return optax.with_extra_args_support(make(schedule, momentum))


class Trainer:
    """`make(*settings)` is the optimizer, and `loss_at(step)` is the loss of that step.

    `cache` is the optimizer's `value_and_grad_from_state`, if it has one.
    """

    def __init__(self, make, loss_at, params, cache=None):
        params = jax.tree.map(jnp.asarray, params)

        def step(settings, count, carry):
            params, state = carry
            loss = loss_at(count)
            if cache:
                value, grad = cache(loss)(params, state=state)
            else:
                value, grad = jax.value_and_grad(loss)(params)
            updates, state = make(*settings).update(
                grad, state, params, value=value, grad=grad, value_fn=loss
            )
            return optax.apply_updates(params, updates), state

        def advance(settings, first, last, carry):
            return jax.lax.fori_loop(first, last, functools.partial(step, settings), carry)

        def start(settings):
            weak = params, make(*settings).init(params)
            return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), weak)

        self.advance = jax.jit(advance)
        self.start = jax.jit(start)

    def pace(self, settings, steps):
        """The seconds that a step takes."""
        carry = jax.block_until_ready(self.advance(settings, 0, 10, self.start(settings)))
        return (
            min(seconds(lambda: self.advance(settings, 10, 10 + steps, carry)) for _ in "12")
            / steps
        )

    def curve(self, settings, judge, steps, limit=np.inf):
        """Seconds and `judge(params)`, over so many `steps` or up to a `limit` on the seconds."""
        carries = [self.start(settings)]
        points = [(0.0, float(judge(carries[0][0])))]
        stride = max(steps // READINGS, 1)
        for first in range(0, steps if np.isinf(limit) else 10 * steps, stride):
            turn = functools.partial(self.advance, settings, first, first + stride, carries.pop())
            clock = points[-1][0] + seconds(lambda t=turn: carries.append(t()) or carries)
            if clock > limit:
                break
            points.append((clock, float(judge(carries[0][0]))))
        return np.array(points)


def tuned_curve(make, loss_at, params, judge, limit):
    """The best run of `limit` seconds, and its settings. The tuning is not counted.

    The rate climbs or descends until it is better than both its neighbours. That is done for the
    middle momentum, and the others are then tried at the best rate.
    """
    trainer = Trainer(functools.partial(scheduled, make), loss_at, params)
    settings = 1e-3, 0.9, 1000
    pace = trainer.pace(settings, max(int(limit / trainer.pace(settings, 10) / 5), 1))
    steps = max(round(limit / pace / READINGS), 1) * READINGS

    @functools.cache
    def run(rung, momentum):
        return trainer.curve((0.01 * RUNG**rung, momentum, steps), judge, steps)

    last = lambda tried: np.nan_to_num(run(*tried)[-1, 1], nan=np.inf)
    rung = 0
    while (best := min([(rung + move, MOMENTA[1]) for move in (0, -1, 1)], key=last))[0] != rung:
        rung = best[0]
    rung, momentum = min([(rung, momentum) for momentum in MOMENTA], key=last)
    while (share := run(rung, momentum)[-1, 0] / limit) < 0.95:  # its pace was misjudged
        steps = math.ceil(steps / share / READINGS) * READINGS
        run.cache_clear()
    return run(rung, momentum), f"{0.01 * RUNG**rung:.2g}, {momentum}, {steps}"
