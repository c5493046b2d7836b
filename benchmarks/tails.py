"""Questions for `mv.probability`, each with an answer that no particle has touched."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats
from scipy.integrate import solve_ivp
from scipy.sparse import diags_array

import mvjax as mv


class Tail(NamedTuple):
    model: mv.Model
    x0: Any
    score: Any
    above: float
    exact: float
    ever: bool = False
    t1: float = 1.0

    def ask(self, key, **options):
        options |= {"above": self.above, "t1": self.t1, "ever": self.ever}
        return mv.probability(*self[:3], key=key, **options)


def itself(x):
    return x


class Reverting(mv.Model):
    def mean_field_drift(self, t, x, mu):
        return mu.mean() / 2 - x

    def diffusion(self, t, x, mu):
        return 1.0


class Jumping(mv.Model):
    sigma: float = 0.5
    rate: float = 2.0
    size: float = 0.5

    def diffusion(self, t, x, mu):
        return self.sigma

    def levy_measure(self):
        return mv.CompoundPoisson(self.rate, mv.Normal(0.0, self.size))

    def jump(self, t, x, mu, z):
        return z


class Sinking(mv.Model):
    def local_drift(self, t, x):
        return -1.0

    def diffusion(self, t, x, mu):
        return 1.0


def gaussian(above):
    exact = special.ndtr((np.exp(-0.5) - above) / np.sqrt(-np.expm1(-2) / 2))
    return Tail(Reverting(), mv.PointMass(1.0), itself, above, exact)


def by_jumps(above, model=Jumping()):  # noqa: B008
    """Given their number, the jumps add up to a normal."""
    counts = np.arange(80)
    tails = special.ndtr(-above / np.sqrt(model.sigma**2 + counts * model.size**2))
    exact = stats.poisson.pmf(counts, model.rate) @ tails
    return Tail(model, mv.PointMass(0.0), itself, above, exact)


def passage(above, t1=1.0):
    """By the reflection principle."""
    below, beyond = special.ndtr((np.array([-t1, t1]) - above) / t1**0.5)
    exact = below + np.exp(-2 * above) * beyond
    return Tail(Sinking(), mv.PointMass(0.0), itself, above, exact, ever=True, t1=t1)


def fokker_planck_tail(above, coupling, sigma, cells):
    """Desai and Zwanzig's law at t = 1 from N(0.2, 0.5²), by Scharfetter and Gummel's fluxes.

    They keep the density positive, and so right in relative terms far out.
    """
    edges = above + np.arange(-7 * cells, cells + 1) * above / (3 * cells)
    x, inner, width = (edges[1:] + edges[:-1]) / 2, edges[1:-1], edges[1] - edges[0]

    def generator(t, p):
        peclet = (inner - inner**3 + coupling * (p @ x - inner)) * width / (sigma**2 / 2)
        up, down = (sigma**2 / 2 / width**2 / special.exprel(z) for z in (-peclet, peclet))
        return diags_array([up, -np.append(up, 0) - np.append(0, down), down], offsets=[-1, 0, 1])

    start = stats.norm.pdf(x, 0.2, 0.5) * width
    options = {"jac": generator, "rtol": 1e-6, "atol": 1e-18}
    run = solve_ivp(lambda t, p: generator(t, p) @ p, (0, 1), start, "BDF", **options)
    return run.y[x > above, -1].sum()


def cubic_drift(above=2.3):
    coarse, fine = (fokker_planck_tail(above, 1.0, 0.8, cells) for cells in (100, 200))
    model = mv.models.DesaiZwanzig(1.0, 0.8)
    return Tail(model, mv.Normal(0.2, 0.5), itself, above, fine + (fine - coarse) / 3)


TAILS = {
    "a linear mean field, above 3.75": lambda: gaussian(3.75),
    "a linear mean field, above 4.5": lambda: gaussian(4.5),
    "by jumps": lambda: by_jumps(8.0),
    "a first passage": lambda: passage(5.0),
    "a cubic drift": cubic_drift,
}
