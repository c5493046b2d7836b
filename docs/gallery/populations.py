"""Populations that switch, fall ill or die."""

import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

import mvjax as mv
from docs.gallery.scene import BLUE, GREY, RED, WEAK2, Scene, carpet, film
from mvjax import models


def run_and_tumble():
    sol = film(models.RunAndTumble(), n=10**5, t1=6, dt=2**-6, scheme=WEAK2)
    return Scene(
        lambda ax: carpet(ax, sol.ts, sol.xs["place"], (-1.3, 1.3), "place"),
        "Those that have not turned for long gather where the pull equals their speed.",
        *("the variance", sol.final["place"].var(), 0.505, 0.005),
    )


def sir():
    def shares(t, mu):
        return mu.expect(lambda y: y["status"] == jnp.arange(3))

    sol = film(models.SIR(), n=200_000, t1=48, dt=2**-4, saves=96, observe=shares, scheme=WEAK2)
    spared = brentq(lambda s: s - 0.99 * np.exp(2 * (s - 1)), 0, 0.5)

    def draw(ax):
        for k, (label, colour) in enumerate(
            {"susceptible": BLUE, "ill": RED, "recovered": GREY}.items()
        ):
            ax.plot(sol.ts, sol.observed[:, k], color=colour, label=label)
        ax.set(xlim=(0, 30), xlabel="t", ylabel="share")
        ax.legend(frameon=False)

    return Scene(
        draw,
        "The epidemic ends before it has reached everyone.",
        *("the share that is never infected", sol.observed[-1, 0], spared, 0.008),
    )


def fleming_viot():
    model = models.FlemingViot()
    early = film(model, n=10**5, t1=0.5, dt=2**-8)
    growth = mv.solve(
        model,
        early,
        t1=2,
        dt=2**-8,
        key=early.key,
        save_at=[1, 2],
        observe=lambda t, mu: mu.log_growth(),
    ).observed
    return Scene(
        lambda ax: carpet(ax, early.ts, early.xs, (0, 1), "x"),
        "The survivors' density, which soon forgets where it began.",
        *("the rate of decay", growth[0] - growth[1], np.pi**2 / 2, 0.03),
    )


SCENES = {models.RunAndTumble: run_and_tumble, models.SIR: sir, models.FlemingViot: fleming_viot}
