"""Fit a decay at every pixel of a simulated MRI scan, and map its time with an error bar.

Give a file name to save the picture there.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg

SIDE, NOISE = 128, 15.0
echoes = np.linspace(10, 240, 24)  # ms
across, down = np.mgrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j]
head = (across / 0.9) ** 2 + (down / 0.75) ** 2 < 1
true_time = 70 + 25 * np.cos(7 * across) * np.cos(5 * down)
true_time[(across + 0.3) ** 2 + (down - 0.25) ** 2 < 0.03] = 160
brightness = 600 + 450 * across  # the coil is nearer to one side
scan = brightness[head, None] * np.exp(-echoes / true_time[head, None])
scan += NOISE * np.random.default_rng(0).normal(size=scan.shape)


@jaxcg.SumOfSquares
def misfit(p, signal):
    return p["height"] * jnp.exp(-echoes / p["time"]) - signal


start = {"height": 500.0, "time": 100.0}
fits = jaxcg.minimize_batch(misfit, start, (scan,), in_axes=(None, 0), lower=0)
errors = jax.vmap(lambda p, signal: jaxcg.standard_errors(misfit, p, (signal,), lower=0))(
    fits.x, scan
)
covered = abs(fits.x["time"] - true_time[head]) < errors["time"]
print(f"{fits.success.sum()} of {len(scan)} fits succeed")
print(f"{covered.mean():.1%} of the times are within one standard error of the truth")

if len(sys.argv) > 1:
    from matplotlib import pyplot

    maps = {
        "height": fits.x["height"],
        "its standard error": errors["height"],
        "time (ms)": fits.x["time"],
        "its standard error (ms)": errors["time"],
    }
    figure, panels = pyplot.subplots(1, 4, figsize=(12, 2.8), layout="constrained")
    for axes, (title, values) in zip(panels, maps.items(), strict=True):
        image = np.full((SIDE, SIDE), np.nan)
        image[head] = values
        figure.colorbar(axes.imshow(image, cmap="magma" if "error" in title else "viridis"))
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(sys.argv[1], dpi=80)
