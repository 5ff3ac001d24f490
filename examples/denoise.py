"""Denoise a photograph by smoothed total variation, with and without preconditioners.

Give a file name to save the pictures there.
"""

import sys

import jax.numpy as jnp
import numpy as np
from sklearn import datasets

import jaxcg

WEIGHT, SMOOTHING = 0.07, 0.01
photo = datasets.load_sample_image("china.jpg")[:256, 180:436].mean(2) / 255
noisy = jnp.asarray(photo + 0.1 * np.random.default_rng(0).normal(size=photo.shape))


def energy(image):
    across, down = jnp.roll(image, 1, 0) - image, jnp.roll(image, 1, 1) - image
    variation = jnp.sqrt(across**2 + down**2 + SMOOTHING**2)
    return jnp.sum((image - noisy) ** 2 / 2 + WEIGHT * variation)


def undo_laplacian(v):
    """On smooth parts the Hessian is near one plus a scaled Laplacian, which an FFT inverts."""
    waves = 2 - 2 * jnp.cos(2 * jnp.pi * jnp.fft.fftfreq(len(v)))
    spectrum = 1 + 0.5 * WEIGHT / SMOOTHING * (waves[:, None] + waves[None, : len(v) // 2 + 1])
    return jnp.fft.irfft2(jnp.fft.rfft2(v) / spectrum)


def psnr(image):
    return -10 * jnp.log10(jnp.mean((image - photo) ** 2))


print(f"noisy: {psnr(noisy):.1f} dB")
choices = {
    "plain": None,
    "LimitedMemory": jaxcg.precondition.LimitedMemory(),
    "FFT": undo_laplacian,
}
for name, preconditioner in choices.items():
    result = jaxcg.minimize(
        energy, noisy, method=jaxcg.Method(preconditioner=preconditioner), gtol=1e-4
    )
    calls = result.gradient_evaluations + result.value_evaluations
    print(f"{name}: {jaxcg.Status(result.status).name} in {calls} calls, {psnr(result.x):.1f} dB")

if len(sys.argv) > 1:
    from matplotlib import pyplot

    pyplot.imsave(sys.argv[1], np.hstack([noisy, result.x]), cmap="gray", vmin=0, vmax=1)
