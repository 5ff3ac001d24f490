"""Energies on unit vectors and orthonormal frames, and a beam, with their preconditioners."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Job(NamedTuple):
    energy: Callable
    start: Callable  # of a NumPy generator
    retract: Callable | None
    inverse: Callable  # v -> M⁻¹v


def orthonormal(x):
    q, r = jnp.linalg.qr(x)
    return q * jnp.sign(jnp.diag(r))[None]


def unit(x):
    return x / jnp.linalg.norm(x)


def unit_spins(m):
    return m / jnp.linalg.norm(m, axis=-1, keepdims=True)


def periodic_grid(side, length):
    """The coordinates and the wave numbers, each as a pair of arrays."""
    points = (np.arange(side) / side - 0.5) * length
    waves = 2 * np.pi * np.fft.fftfreq(side, length / side)
    return np.meshgrid(points, points, indexing="ij"), np.meshgrid(waves, waves, indexing="ij")


def filtered(spectrum, fields):
    """For real fields with two leading axes of space."""
    half = spectrum[:, : len(spectrum) // 2 + 1, None]
    return jnp.fft.irfft2(jnp.fft.rfft2(fields, axes=(0, 1)) * half, axes=(0, 1))


def orbitals(count, interaction, side=32):
    """In a plane with a few attractive wells. With no `interaction` they are eigenvectors."""
    (x, y), (kx, ky) = periodic_grid(side, 12.0)
    k2 = kx**2 + ky**2
    centres = np.random.default_rng(3).uniform(-4, 4, (6, 2))
    wells = sum(-4 * np.exp(-((x - a) ** 2 + (y - b) ** 2) / 1.5) for a, b in centres)[..., None]
    coulomb = np.where(k2 > 0, 2 * np.pi / np.sqrt(k2 + (k2 == 0)), 0)
    cell = (12 / side) ** 2
    on_grid = lambda frame: frame.reshape(side, side, count)

    def energy(frame):
        fields = on_grid(frame)
        density = jnp.sum(fields**2, axis=-1, keepdims=True)
        own = jnp.sum(fields * filtered(k2 / 2, fields)) + jnp.sum(wells * density)
        hartree = jnp.sum(density * filtered(coulomb, density)) / cell / 2
        exchange = -jnp.sum((density / cell + 1e-6) ** 1.5) * cell
        return own + interaction * (hartree + exchange)

    inverse = lambda v: filtered(1 / (1 + k2 / 2), on_grid(v)).reshape(v.shape)
    return Job(energy, lambda rng: rng.normal(size=(side**2, count)), orthonormal, inverse)


def condensate(side=48, rotation=0.6, repulsion=200.0):
    (x, y), (kx, ky) = periodic_grid(side, 16.0)
    k2 = kx**2 + ky**2
    trap = (x**2 + 1.1 * y**2) / 2
    times = lambda spectrum, psi: jnp.fft.ifft2(spectrum * jnp.fft.fft2(psi))

    def energy(psi):
        turning = x * times(ky, psi) - y * times(kx, psi)
        linear = jnp.vdot(psi, times(k2 / 2, psi) + trap * psi - rotation * turning).real
        return linear + repulsion / 2 * (side / 16) ** 2 * jnp.sum((psi * psi.conj()).real ** 2)

    start = lambda rng: rng.normal(size=(side, side)) + 1j * rng.normal(size=(side, side))
    return Job(energy, start, unit, lambda v: times(1 / (8 + k2 / 2), v))


def spins(side=32, twist=0.4, field=0.1):
    """Exchange, the interaction of Dzyaloshinskii and Moriya, and a field along z."""
    _, (kx, ky) = periodic_grid(side, side)

    def energy(m):
        total = field * jnp.sum(1 - m[..., 2])
        for axis in (0, 1):
            neighbours = jnp.roll(m, 1, axis)
            total += jnp.sum((m - neighbours) ** 2) / 2
            total += twist * jnp.sum(jnp.cross(m, neighbours)[..., axis])
        return total

    inverse = lambda v: filtered(1 / (field + 4 - 2 * np.cos(kx) - 2 * np.cos(ky)), v)
    return Job(energy, lambda rng: rng.normal(size=(side, side, 3)), unit_spins, inverse)


def beam(length=40, height=5, load=1e-4):
    """A neo-Hookean cantilever of triangles under its own weight. M is its stiffness at rest."""

    def stored(along, across):
        (a, c), (b, d) = jnp.moveaxis(along, -1, 0), jnp.moveaxis(across, -1, 0)
        volume = jnp.log((1 + a) * (1 + d) - b * c)
        return jnp.sum((a**2 + b**2 + c**2 + d**2) / 2 + a + d - volume + 2 * volume**2) / 2

    def energy(free):
        u = jnp.pad(free, ((1, 0), (0, 0), (0, 0)))
        along, across = jnp.diff(u, axis=0), jnp.diff(u, axis=1)
        elastic = stored(along[:, :-1], across[:-1]) + stored(along[:, 1:], across[1:])
        return elastic + 4 * load * jnp.sum(u[..., 1])

    rest = np.zeros((length, height + 1, 2))
    with jax.enable_x64(True):
        compliance = np.linalg.inv(jax.jit(jax.hessian(energy))(rest).reshape(rest.size, -1))
    inverse = lambda v: (jnp.asarray(compliance, v.dtype) @ v.ravel()).reshape(v.shape)
    return Job(energy, lambda rng: 1e-3 * rng.normal(size=rest.shape), None, inverse)


JOBS = {
    "eigenvectors": lambda: orbitals(6, 0.0),
    "Kohn-Sham": lambda: orbitals(8, 0.5),
    "condensate": condensate,
    "spins": spins,
    "beam": beam,
}
