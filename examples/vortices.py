"""The ground state of a rotating Bose-Einstein condensate, from noise: a lattice of vortices.

Give a file name to save the picture there.
"""

import sys

import jax.numpy as jnp
import numpy as np

import jaxcg

SIDE, LENGTH, ROTATION, REPULSION = 96, 18.0, 0.65, 500.0
x, y = np.meshgrid(*[(np.arange(SIDE) / SIDE - 0.5) * LENGTH] * 2, indexing="ij")
kx, ky = np.meshgrid(*[2 * np.pi * np.fft.fftfreq(SIDE, LENGTH / SIDE)] * 2, indexing="ij")
kinetic, trap = (kx**2 + ky**2) / 2, (x**2 + y**2) / 2


def times(spectrum, psi):
    return jnp.fft.ifft2(spectrum * jnp.fft.fft2(psi))


def energy(psi):
    """Gross and Pitaevskii's, in the frame that turns with the trap."""
    turning = x * times(ky, psi) - y * times(kx, psi)
    linear = jnp.vdot(psi, times(kinetic, psi) + trap * psi - ROTATION * turning).real
    return linear + REPULSION / 2 * (SIDE / LENGTH) ** 2 * jnp.sum((psi * psi.conj()).real ** 2)


def inverse(psi, v):
    """Of the kinetic energy, between two roots of the potential that psi feels."""
    root = (10 + trap + REPULSION * (SIDE / LENGTH) ** 2 * abs(psi) ** 2) ** -0.5
    return root * times(1 / (10 + kinetic), root * v)


noise = np.random.default_rng(0).normal(size=(2, SIDE, SIDE))
result = jaxcg.minimize(
    energy,
    noise[0] + 1j * noise[1],
    retract=lambda psi: psi / jnp.linalg.norm(psi),
    method=jaxcg.Method(preconditioner=jaxcg.precondition.LimitedMemory(initial=inverse)),
)

psi = np.asarray(result.x)
corners = [psi, np.roll(psi, -1, 0), np.roll(psi, (-1, -1), (0, 1)), np.roll(psi, -1, 1)]
winding = sum(np.angle(corners[(i + 1) % 4] * corners[i].conj()) for i in range(4))
vortices = np.sum((winding > np.pi) & (trap < 12))
print(f"{jaxcg.Status(result.status).name} in {result.iterations} steps, with {vortices} vortices")

if len(sys.argv) > 1:
    from matplotlib import pyplot

    figure, (left, right) = pyplot.subplots(1, 2, figsize=(7, 3.6), layout="constrained")
    density = abs(psi) ** 2
    left.imshow(density, cmap="inferno", interpolation="bicubic")
    right.imshow(np.angle(psi), cmap="twilight", alpha=(density / density.max()) ** 0.25)
    left.set(title="density", xticks=[], yticks=[])
    right.set(title="phase", xticks=[], yticks=[])
    figure.savefig(sys.argv[1], dpi=80)
