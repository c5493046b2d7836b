"""Oscillators and neurons."""

import numpy as np
from scipy.integrate import solve_ivp

import mvjax as mv
from docs.gallery.scene import BLUE, GREY, RED, WEAK2, Scene, carpet, dots, film, order
from mvjax import models

CIRCLE = -np.pi, np.pi


def wrapped(angles):
    return np.angle(np.exp(1j * np.asarray(angles)))


def kuramoto():
    sol = film(models.Kuramoto(), mv.Normal(0.0, 3.0), n=50_000, t1=32, dt=2**-4, scheme=WEAK2)
    return Scene(
        lambda ax: carpet(ax, sol.ts[:65], wrapped(sol.xs[:65]), CIRCLE, "phase"),
        "The density of phases, as the oscillators fall into step.",
        *("the order parameter at K = 2", order(sol.xs[96:]).mean(), 0.831462, 0.004),
    )


def random_kuramoto():
    sol = film(models.RandomKuramoto(), n=50_000, t1=16, dt=2**-6, saves=16)
    points = np.c_[sol.per_particle["frequency"], wrapped(sol.final - np.median(sol.final))]

    def draw(ax):
        dots(ax, points[:20_000], color=BLUE, alpha=0.5)
        ax.set(xlim=(-4, 4), xlabel="own frequency", ylabel="phase")

    return Scene(
        draw,
        "Those with a frequency near 0 are locked, and the others drift.",
        *("the order parameter at K = 2", order(sol.xs[10:]).mean(), 0.5**0.5, 0.01),
    )


def fitzhugh_nagumo():
    def slope(t, y):
        return [y[0] - y[0] ** 3 / 3 - y[1] + 0.5, 0.08 * (y[0] + 0.7 - 0.8 * y[1])]

    model = models.FitzHughNagumo(coupling=0.15, sigma=0.3)
    sol = film(model, n=4000, t1=48, dt=2**-4, saves=192, scheme=WEAK2)
    alone = film(models.FitzHughNagumo(sigma=0), [[0.0, 0.0]], t1=10, dt=2**-5, scheme=WEAK2)
    exact = solve_ivp(slope, (0, 10), [0.0, 0.0], rtol=1e-10, atol=1e-12).y[0, -1]

    def draw(ax):
        ax.plot(*sol.xs.mean(axis=1).T, color=GREY, linewidth=1)
        for k, colour in zip((60, 84, 140, 170), (BLUE, RED, "#009E73", "#CC79A7"), strict=True):
            dots(ax, sol.xs[k], color=colour, alpha=0.35)
        ax.set(xlabel="voltage", ylabel="recovery")

    return Scene(
        draw,
        "A weakly coupled network at four times, and the path of its mean.",
        *("v at t = 10 without noise, by SciPy", alone.final[0, 0], exact, 1e-3),
    )


def spiking_neurons():
    sol = film(models.SpikingNeurons(), n=20_000, t1=12, dt=2**-5, saves=384, scheme=WEAK2)
    return Scene(
        lambda ax: mv.plots.paths(sol, ax=ax, count=3).set_ylabel("voltage"),
        "Three neurons, each of which fires sooner the higher its voltage is.",
        *("the firing rate", sol.xs[192:].mean(), max(np.roots([np.pi / 2, -0.5, -1])), 0.01),
    )


def integrate_and_fire():
    model = models.IntegrateAndFire()
    early = film(model, n=10**5, t1=5, dt=2**-9, saves=1)
    late = mv.solve(model, early, t1=25, dt=2**-9, key=early.key)
    driven = film(
        models.IntegrateAndFire(3.0, 0.1, 0.15), mv.Normal(1, 0.1), n=50_000, t1=4, dt=2**-8
    )
    return Scene(
        lambda ax: carpet(ax, driven.ts, driven.xs, (0.8, 2), "voltage"),
        "With a strong current and weak noise, volleys of spikes slowly lose their step.",
        *("the firing rate", (late.hit_count - early.hit_count).mean() / 20, 0.134775, 0.0015),
    )


def delayed_inhibition():
    """The law stays normal, so its mean solves a delay equation: one ODE for each delay."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(32)

    def slope(t, mean, before):
        return -mean - 3 * np.tanh(before(t - 1.5) + 0.125**0.5 * nodes) @ weights / weights.sum()

    mean = np.poly1d([0.1])
    for t in 1.5 * np.arange(12):
        options = {"args": (mean,), "dense_output": True, "rtol": 1e-9, "atol": 1e-11}
        mean = solve_ivp(slope, (t, t + 1.5), np.ravel(mean(t)), **options).sol
    sol = film(models.DelayedInhibition(), n=10**5, t1=18, dt=2**-5, saves=192, scheme=WEAK2)
    return Scene(
        lambda ax: carpet(ax, sol.ts, sol.xs, (-3.5, 3.5), "activity"),
        "A small offset grows into a rhythm that all neurons share.",
        *("the mean at t = 18, by SciPy", sol.final.mean(), mean(18)[0], 0.02),
    )


SCENES = {
    models.Kuramoto: kuramoto,
    models.RandomKuramoto: random_kuramoto,
    models.FitzHughNagumo: fitzhugh_nagumo,
    models.SpikingNeurons: spiking_neurons,
    models.IntegrateAndFire: integrate_and_fire,
    models.DelayedInhibition: delayed_inhibition,
}
