"""Sharpen a blurred photograph, with and without the knowledge that brightness lies in [0, 1].

Give a file name to save the pictures there.
"""

import sys

import jax.numpy as jnp
import numpy as np
from sklearn import datasets

import jaxcg

photo = datasets.load_sample_image("flower.jpg")[90:330:2, 190:430:2, 0] / 255
photo = np.clip(1.3 * photo - 0.15, 0, 1)  # a black ground, and petals that saturate
waves = np.fft.fftfreq(120)[:, None] ** 2 + np.fft.rfftfreq(120) ** 2


def blur(image):
    return jnp.fft.irfft2(jnp.fft.rfft2(image) * np.exp(-80 * waves))


seen = blur(photo) + 0.01 * np.random.default_rng(0).normal(size=photo.shape)


def misfit(image):
    roughness = jnp.sum(jnp.diff(image, axis=0) ** 2) + jnp.sum(jnp.diff(image, axis=1) ** 2)
    return jnp.sum((blur(image) - seen) ** 2) + 1e-3 * roughness


free = jaxcg.minimize(misfit, seen)
bounded = jaxcg.minimize(misfit, seen, lower=0, upper=1)
pictures = {"blurred": seen, "no bounds": free.x, "within [0, 1]": bounded.x}
for name, image in pictures.items():
    print(f"{name}: {-10 * np.log10(np.mean((image - photo) ** 2)):.1f} dB")
on_a_bound = np.mean((bounded.x == 0) | (bounded.x == 1))
print(f"{jaxcg.Status(bounded.status).name}, with {on_a_bound:.0%} of the pixels on a bound")

if len(sys.argv) > 1:
    from matplotlib import pyplot

    figure, panels = pyplot.subplots(1, 4, figsize=(9, 2.5), layout="constrained")
    for panel, (name, image) in zip(
        panels, ({"photograph": photo} | pictures).items(), strict=True
    ):
        panel.imshow(image, cmap="gray", vmin=-0.15, vmax=1.15)
        panel.set(title=name, xticks=[], yticks=[])
    figure.savefig(sys.argv[1], dpi=100)
