"""Prices and banks."""

import numpy as np

import mvjax as mv
from docs.gallery.scene import BLUE, RED, Scene, film, threads
from mvjax import models


def merton():
    long = film(models.Merton(), n=40, t1=4, dt=2**-6, saves=256)
    prices = film(models.Merton(), n=2 * 10**6, t1=0.25, dt=2**-8, saves=1).final
    call = np.exp(-0.05 * 0.25) * np.maximum(prices - 100, 0).mean()
    return Scene(
        lambda ax: threads(ax, long, 40, ylabel="price"),
        "Forty prices, some of which crash.",
        *("the call at the money", call, 4.391246, 0.02),
    )


def interbank():
    sol = film(models.Interbank(3.0, 1.0, 0.8), n=50_000, t1=4, dt=2**-8, saves=256)

    def draw(ax):
        threads(ax, sol, 25, ylabel="log-reserve")
        ax.plot(sol.ts, sol.xs.mean(axis=1), color=RED, linewidth=2)

    return Scene(
        draw,
        "The banks follow their mean, which the market shock moves.",
        *(
            "the conditional variance for a = 3 and ρ = 0.8",
            sol.xs[128:].var(1).mean(),
            0.06,
            0.001,
        ),
    )


def default_contagion():
    steep = film(models.DefaultContagion(1.1), n=20_000, t1=1, dt=2**-9, saves=256)
    hits = film(models.DefaultContagion(), n=10**6, t1=1, dt=2**-9, saves=1).hit_time

    def draw(ax):
        paths, failed = np.asarray(steep.xs[:, :120]), np.isfinite(steep.hit_time[:120])
        ax.plot(steep.ts, paths[:, failed], color=RED, linewidth=0.5, alpha=0.5)
        ax.plot(steep.ts, paths[:, ~failed], color=BLUE, linewidth=0.5, alpha=0.5)
        ax.set(xlabel="t", ylabel="distance to default")

    return Scene(
        draw,
        "Banks that default are red. At α = 1.1 their losses drag the others down.",
        *("the share in default at t = 1", np.isfinite(hits).mean(), 0.378761, 0.0025),
    )


def local_stochastic_volatility():
    x = film(models.LocalStochasticVolatility(), n=400_000, t1=1, dt=2**-7, saves=1).final

    def draw(ax):
        mv.plots.density2d(x, ax=ax, limits=((-0.6, 0.6), (0, 0.3)))
        ax.set(xlabel="log price", ylabel="variance")

    return Scene(
        draw,
        "The variance rises as the price falls, and yet the price is log-normal.",
        *("the call at the strike 1", np.maximum(np.exp(x[:, 0]) - 1, 0).mean(), 0.07966, 0.001),
    )


SCENES = {
    models.Merton: merton,
    models.Interbank: interbank,
    models.DefaultContagion: default_contagion,
    models.LocalStochasticVolatility: local_stochastic_volatility,
}
