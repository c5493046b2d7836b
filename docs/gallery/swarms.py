"""Flocks, cells, vortices and agents in the plane."""

import jax
import numpy as np

import mvjax as mv
from docs.gallery.scene import BLUE, GREY, RED, Scene, dots, film, order
from mvjax import models


def bare(ax):
    ax.set(xticks=[], yticks=[])
    ax.set_aspect("equal", "datalim")
    ax.spines[:].set_visible(False)


def cucker_smale():
    start = np.random.default_rng(0).normal([0, 0, 1, 0.3], 1, (150, 4))
    sol = film(models.CuckerSmale(), start, t1=8, dt=2**-5)
    even = film(models.CuckerSmale(beta=0, sigma=0), start, t1=1, dt=2**-10, saves=1).final

    def draw(ax):
        ax.plot(sol.xs[..., 0], sol.xs[..., 1], color=BLUE, linewidth=0.5, alpha=0.4)
        dots(ax, sol.final, 10, color=RED, zorder=3)
        bare(ax)

    left = even[:, 2].var() / start[:, 2].var()
    return Scene(
        draw,
        "Birds that set off in all directions come to fly together.",
        *("for β = 0, the velocities' variance at t = 1 over that at 0", left, np.exp(-2), 3e-4),
    )


def vicsek():
    sparse = models.Vicsek(speed=1.0, coupling=3.0, sigma=0.7, radius=0.5, length=20.0)
    x = film(sparse, n=6000, t1=12, dt=2**-4, saves=1).final
    start = mv.Uniform([0, 0, -1], [4, 4, 1])
    dense = film(models.Vicsek(length=4.0), start, n=2000, t1=16, dt=2**-6, saves=16)

    def draw(ax):
        heading = np.cos(x[:, 2]), np.sin(x[:, 2])
        ax.quiver(
            x[:, 0], x[:, 1], *heading, x[:, 2] % (2 * np.pi), cmap="hsv", scale=70, width=0.003
        )
        ax.set(xticks=[], yticks=[], xlim=(0, 20), ylim=(0, 14), facecolor="#101018")

    return Scene(
        draw,
        "With few neighbours, flocks form and merge. The colour is the heading.",
        *("the order with many neighbours", order(dense.xs[4:, :, 2]).mean(), 0.831462, 0.02),
    )


def keller_segel():
    rng = np.random.default_rng(0)
    centres = np.array([[-2.4, -0.8], [2.2, -1.1], [0.1, 1.4]])
    start = centres[np.arange(6000) % 3] + rng.normal(0, 0.8, (6000, 2))
    x = film(models.KellerSegel(45 * np.pi, 0.1), start, t1=0.1875, dt=2**-9, saves=1).final
    xs = film(models.KellerSegel(), n=1000, replicas=100, t1=0.25, dt=2**-7, saves=1).xs

    def draw(ax):
        dots(ax, start, color=GREY, alpha=0.15)
        dots(ax, x, color=RED, alpha=0.5)
        bare(ax)

    growth = np.diff(np.square(xs).sum(axis=-1).mean(axis=(0, 2)))[0] / 0.25
    return Scene(
        draw,
        "Far above the critical χ, three colonies (grey) collapse (red).",
        *("the rate at which E|x|² grows, for χ = 4π", growth, 2.0, 0.1),
    )


def point_vortices():
    rng, side = np.random.default_rng(0), np.arange(6000) % 2
    start = rng.normal(0, 0.22, (6000, 2)) + np.outer(side - 0.5, [1, 0])
    model = models.PointVortices(viscosity=1e-4, epsilon=0.1)
    x = film(model, start, t1=20, dt=2**-3, saves=1, scheme=mv.TamedWeak2()).final
    one, ring = models.PointVortices(), np.exp(2j * np.pi * np.arange(64) / 64)

    def speed(t, mu):
        u = jax.vmap(lambda x: one.velocity(x, mu))(0.5 * np.c_[ring.real, ring.imag])
        return (u[:, 1] * ring.real - u[:, 0] * ring.imag).mean()

    def draw(ax):
        dots(ax, x, 4, c=np.array([BLUE, RED])[side])
        bare(ax)

    found = film(one, n=6000, t1=0.5, dt=2**-5, saves=1, observe=speed).observed[-1]
    return Scene(
        draw,
        "Two like vortices wind round each other and merge.",
        *("one vortex's speed at r = 0.5 and t = 0.5", found, -np.expm1(-1.25) / np.pi, 0.008),
    )


def consensus_optimisation():
    model, line = models.ConsensusOptimisation(), np.linspace(-3, 3, 200)
    sol = film(model, n=2000, t1=16, dt=2**-5, saves=16)
    cost = jax.vmap(model.cost)(np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2))

    def draw(ax):
        ax.contourf(line, line, cost.reshape(200, 200), 12, cmap="Greys")
        dots(ax, sol.xs[1], 4, color="#56B4E9")
        dots(ax, sol.xs[3], 4, color=RED)
        ax.set(xlim=(-3, 3), ylim=(-3, 3))

    return Scene(
        draw,
        "The agents at t = 1 (blue) and t = 3 (red), over Rastrigin's function.",
        *("the first coordinate of the minimum", np.median(sol.final[:, 0]), 1.0, 0.02),
    )


SCENES = {
    models.CuckerSmale: cucker_smale,
    models.Vicsek: vicsek,
    models.KellerSegel: keller_segel,
    models.PointVortices: point_vortices,
    models.ConsensusOptimisation: consensus_optimisation,
}
