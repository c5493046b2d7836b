"""The paper's examples, and other particles in wells."""

import numpy as np

import mvjax as mv
from docs.gallery.scene import BLUE, RED, WEAK2, Scene, carpet, film, threads
from mvjax import models


def example1():
    sol = film(models.Example1(), mv.Uniform(-3, 3), n=10**5, t1=4, dt=2**-6, scheme=WEAK2)
    clouds = {f"t = {sol.ts[k]:g}": sol.xs[k] for k in (0, 1, 128)}
    return Scene(
        lambda ax: mv.plots.densities(clouds, ax=ax),
        "The cubic drift gathers a wide start at once.",
        *("the stationary variance", sol.xs[64:].var(), 0.187706, 0.002),
    )


def example2():
    sol = film(models.Example2(), n=10**5, t1=4, dt=2**-6, saves=256, scheme=WEAK2)
    return Scene(
        lambda ax: mv.plots.paths(sol, ax=ax, count=6),
        "Six paths, which jump about once in a unit of time.",
        *("the stationary variance", sol.xs[128:].var(), 0.112091, 0.001),
    )


def example3():
    x = film(models.Example3(), n=400_000, t1=4, dt=2**-5, saves=1, scheme=WEAK2).final
    return Scene(
        lambda ax: mv.plots.density2d(x, ax=ax),
        "The stationary density, which the shear and the shared jump tilt.",
        *("the stationary covariance", np.cov(x.T)[0, 1], 0.071086, 0.0015),
    )


def mean_field_ou():
    sol = film(models.MeanFieldOU(), mv.PointMass(3.0), n=10**5, t1=4, dt=2**-5, scheme=WEAK2)

    def draw(ax):
        threads(ax, sol, 30, ylabel="x")
        ax.plot(sol.ts, 3 * np.exp(-sol.ts / 2), color=RED, linewidth=2)

    return Scene(
        draw,
        "Thirty paths, and the exact mean.",
        *("the mean at t = 4, from 3", sol.final.mean(), 3 * np.exp(-2), 0.01),
    )


def desai_zwanzig():
    def mean(sigma, start):
        options = {"n": 50_000, "t1": 128, "dt": 2**-4, "saves": 16, "scheme": WEAK2}
        return film(models.DesaiZwanzig(sigma=sigma), mv.PointMass(start), **options).xs[8:].mean()

    sigmas = np.linspace(0.3, 1.3, 21)
    means = [[mean(float(sigma), start) for start in (1.0, -1.0)] for sigma in sigmas]

    def draw(ax):
        ax.plot(sigmas, means, "o-", color=BLUE, markersize=4)
        ax.axvline(0.955978, color=RED, linestyle=":")
        ax.set(xlabel="σ", ylabel="stationary mean")

    return Scene(
        draw,
        "The mean from two starts. They part below the critical σ, which is dotted.",
        *("the stationary mean at σ = 0.8", mean(0.8, 1.0), 0.666138, 0.006),
    )


def granular_media():
    model = models.GranularMedia(method=mv.ParticleMesh(256))
    start = np.repeat([-1.5, 1.5], 25_000) + np.random.default_rng(0).normal(0, 0.1, 50_000)
    early = film(model, start, t1=0.5, dt=2**-8, scheme=WEAK2)
    late = film(model, early.final, t1=4, dt=2**-6, saves=16, scheme=WEAK2)
    return Scene(
        lambda ax: carpet(ax, early.ts, early.xs, (-2.2, 2.2), "x"),
        "Two clumps pull each other together.",
        *("the stationary variance", late.xs[4:].var(axis=1).mean(), 0.426996, 0.004),
    )


def burgers():
    sol = film(models.Burgers(), n=10**5, t1=2, dt=2**-7, saves=4)
    return Scene(
        lambda ax: mv.plots.ecdfs(sol, ax=ax),
        "The distribution function becomes a travelling wave.",
        *("F at t = 1 and x = 0.25", (sol.xs[2] <= 0.25).mean(), 0.176261, 0.007),
    )


SCENES = {
    models.Example1: example1,
    models.Example2: example2,
    models.Example3: example3,
    models.MeanFieldOU: mean_field_ou,
    models.DesaiZwanzig: desai_zwanzig,
    models.GranularMedia: granular_media,
    models.Burgers: burgers,
}
