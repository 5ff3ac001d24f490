"""Training small networks with no options. Name some of models, first, level, clock, batches.

models and first: see `benchmarks.updates`, which also runs alone and needs no other minimiser.
level: evaluations and time of `minimize` to 2% above the loss that optax's L-BFGS has after 2,000
    evaluations, in float64.
clock: the loss of `jaxcg.optimizer()` after the time of 1,000 steps of L-BFGS or 10 s at most, in
    float32, beside tuned Adam, Muon and SOAP.
batches: the same against tuned Adam, when each step has a new batch.
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot
from sklearn import datasets

import jaxcg
from benchmarks import jobs, networks, peers, table, trainers, updates
from benchmarks.timing import compiled, race
from benchmarks.trainers import Trainer, tuned_curve
from benchmarks.updates import first, models

NETWORKS = networks.TUNED | networks.HELD_OUT
DRAWN = "square Poisson", "Burgers", "picture", "deep digits"
peers.BUDGET = 2000
LBFGS_STEPS = 1000
LONGEST = 10.0  # seconds
BATCH_STEPS = 500
BATCH_SIZES = 16, 64, 256, 1024


def count(tree):
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def to_the_level(loss, params):
    """L-BFGS's evaluations and seconds, and ours as ratios to those."""
    flat, vector = jobs.flat(loss, params)
    lbfgs = compiled(lambda x, level: peers.optax_lbfgs(flat, x, 0.0, level), vector, 0.0)
    level = 1.02 * float(flat(lbfgs(vector, 0.0).x))
    stop = lambda state: state.value <= level
    runs = {
        "ours": functools.partial(
            compiled(lambda p: jaxcg.minimize(loss, p, callback=stop), params), params
        ),
        "theirs": functools.partial(lbfgs, vector, level),
    }
    ends = {}
    times = race({name: lambda n=name: ends.setdefault(n, runs[n]()).x for name in runs}, 1)
    if times["theirs"] < 10:
        times = race(runs, 2)
    spent = int(ends["theirs"].gradients)
    ours = ends["ours"].gradient_evaluations + ends["ours"].value_evaluations / 2
    ratios = float(ours) / spent, times["ours"] / times["theirs"]
    return spent, times["theirs"], ratios if ends["ours"].value <= level else (np.inf, np.inf)


@jax.enable_x64(True)
def level():
    lines = []
    for group in (networks.TUNED, networks.HELD_OUT):
        found = []
        for name, make in group.items():
            loss, params = make()
            spent, seconds, ratios = to_the_level(loss, params)
            vectors = count(jax.eval_shape(jaxcg.optimizer().init, params)) / count(params)
            found.append(ratios)
            theirs = f"{spent:,}, {seconds:.1f} s"
            ours = "{:.2f}, {:.2f}".format(*ratios)
            lines.append([name, f"{count(params):,}", theirs, ours, f"{vectors:.0f}"])
            print(*lines[-1], file=sys.stderr)
        means = "{:.2f}, {:.2f}".format(*np.exp(np.log(found).mean(0)))
        lines.append(["geometric mean", "", "", means, ""])
    return ["network", "n", "L-BFGS", "jaxcg / L-BFGS", "vectors of state"], lines


def curves_for(loss, params):
    judge = jax.jit(loss)
    lbfgs, ours = (
        Trainer(make, lambda _: loss, params, cache) for make, cache in updates.RIVALS.values()
    )
    lbfgs.pace((), 1)
    curves = {"L-BFGS": lbfgs.curve((), judge, LBFGS_STEPS, LONGEST)[: trainers.READINGS + 1]}
    limit = curves["L-BFGS"][-1, 0]
    curves["jaxcg"] = ours.curve((), judge, int(limit / ours.pace((), 20) / 2), limit)
    for name, make in trainers.WITH_A_RATE.items():
        curves[name], settings = tuned_curve(make, lambda _: loss, params, judge, limit)
        print(name, settings, f"{curves[name][-1, 0] / limit:.2f} of the time", file=sys.stderr)
    return curves


def draw(curves):
    figure, row = pyplot.subplots(1, len(DRAWN), figsize=(12, 3.2), layout="constrained")
    for axes, network in zip(row, DRAWN, strict=True):
        for name, curve in curves[network].items():
            axes.semilogy(*curve.T, label=name, linewidth=2.5 if name == "jaxcg" else 1.2)
        axes.set(title=network, xlabel="seconds")
        axes.grid(alpha=0.3)
    row[0].set_ylabel("loss")
    row[-1].legend()
    figure.savefig(table.FIGURES / "training.png", dpi=100)


def clock():
    names = ["jaxcg", "L-BFGS", *trainers.WITH_A_RATE]
    lines, curves = [], {}
    for network, make in NETWORKS.items():
        found = curves[network] = curves_for(*make())
        losses = [f"{found[name][-1, 1]:.3g}" for name in names]
        lines.append([network, f"{found['L-BFGS'][-1, 0]:.1f} s", *losses])
        print(*lines[-1], file=sys.stderr)
        jax.clear_caches()
    draw(curves)
    return ["network", "time", *names], lines


def streams():
    """For each task: its loss on a batch, how to draw one, the data it is judged on, its widths."""
    images, labels = map(jnp.asarray, datasets.load_digits(return_X_y=True))

    def points(key, size):
        return jax.random.uniform(key, (size, 2))

    def samples(key, size, noise=0.1):
        x = jax.random.uniform(key, (size, 5))
        y = (
            jnp.sin(3 * x[:, 0] * x[:, 1])
            + 2 * (x[:, 2] - 0.5) ** 2
            + x[:, 3] * jnp.cos(4 * x[:, 4])
        )
        return x, y + noise * jax.random.normal(jax.random.fold_in(key, 1), (size,))

    def rows(key, size):
        chosen = jax.random.choice(key, len(labels), (size,))
        return images[chosen], labels[chosen]

    def squares(p, batch):
        return jnp.mean((jobs.network(p, batch[0])[:, 0] - batch[1]) ** 2)

    def errors(p, batch):
        return jobs.cross_entropy(jobs.network(p, batch[0] / 16), batch[1]) + 1e-4 * jobs.decay(p)

    key = jax.random.key(1)
    return {
        "Poisson": (networks.poisson_loss, points, points(key, 2000), [2, 40, 40, 40, 1]),
        "noisy regression": (squares, samples, samples(key, 4000, 0), [5, 48, 48, 1]),
        "digits": (errors, rows, (images, labels), [64, 32, 10]),
    }


def on_batches(loss, sample, test, widths, size):
    def loss_at(step):
        batch = sample(jax.random.fold_in(jax.random.key(0), step), size)
        return lambda p: loss(p, batch)

    params = jobs.layers(widths)
    judge = jax.jit(lambda p: loss(p, test))
    trainer = Trainer(jaxcg.optimizer, loss_at, params, jaxcg.value_and_grad_from_state)
    trainer.pace((), 1)
    ours = trainer.curve((), judge, BATCH_STEPS)
    adam, _ = tuned_curve(trainers.WITH_A_RATE["Adam"], loss_at, params, judge, ours[-1, 0])
    return f"{ours[-1, 1]:.2g}, {adam[-1, 1]:.2g}"


def batches():
    lines = []
    for task, stream in streams().items():
        lines.append([task, *(on_batches(*stream, size) for size in BATCH_SIZES)])
        print(*lines[-1], file=sys.stderr)
    return ["jaxcg's loss, Adam's", *map(str, BATCH_SIZES)], lines


if __name__ == "__main__":
    parts = {part.__name__: part for part in (models, first, level, clock, batches)}
    for name in sys.argv[1:] or parts:
        print(table.markdown(*parts[name]()), end="\n\n", flush=True)
