"""Models for fits to tracks, exact data from them, and their likelihoods by other means."""

import jax.numpy as jnp
import numpy as np
from scipy import linalg, optimize, stats

import mvjax as mv


class OU(mv.Model):
    k: float = 2.0
    level: float = 0.0
    sigma: float = 0.5

    def local_drift(self, t, x):
        return self.k * (self.level - x)

    def diffusion(self, t, x, mu):
        return self.sigma


class Jumping(OU):
    rate: float = 1.5
    size: float = 0.6

    def levy_measure(self):
        return mv.CompoundPoisson(self.rate, mv.Normal(0.0, self.size))

    def jump(self, t, x, mu, z):
        return z


class Herding(OU):
    coupling: float = 1.5

    def mean_field_drift(self, t, x, mu):
        return self.coupling * (mu.mean() - x)


class Root(OU):
    level: float = 0.5
    sigma: float = 0.8

    def diffusion(self, t, x, mu):
        return self.sigma * jnp.sqrt(jnp.maximum(x, 0))


class Well(mv.Model):
    a: float = 2.0
    b: float = 2.0
    sigma: float = 1.0
    growth = 2

    def local_drift(self, t, x):
        return self.a * x - self.b * x**3

    def diffusion(self, t, x, mu):
        return self.sigma


class Spring(mv.Model):
    stiffness: float = 4.0
    friction: float = 1.5
    sigma: float = 0.7

    def local_drift(self, t, x):
        return jnp.array([x[1], -self.stiffness * x[0] - self.friction * x[1]])

    def diffusion(self, t, x, mu):
        return jnp.array([0.0, self.sigma])


def of_ou(k=2.0, level=0.0, sigma=0.5):
    """A, the point that the drift A x is about, and g gᵀ."""
    return np.array([[-k]]), level, np.array([[sigma**2]])


def of_spring(stiffness=4.0, friction=1.5, sigma=0.7):
    return np.array([[0, 1], [-stiffness, -friction]]), 0.0, np.diag([0, sigma**2])


def transition(a, noise, gap):
    """By Van Loan's block exponential."""
    block = linalg.expm(gap * np.block([[-a, noise], [0 * a, a.T]]))
    decay = block[len(a) :, len(a) :].T
    return decay, decay @ block[: len(a), len(a) :]


def linear_tracks(system, ts, count, seed, noise=0.0):
    """The first coordinate, from the stationary law."""
    (a, level, variance), rng = system, np.random.default_rng(seed)
    stationary = linalg.solve_continuous_lyapunov(a, -variance)
    xs = [rng.multivariate_normal(0 * a[0], stationary, count)]
    for gap in np.diff(ts):
        decay, cov = transition(a, variance, gap)
        xs.append(xs[-1] @ decay.T + rng.multivariate_normal(0 * a[0], cov, count))
    return mv.Tracks(ts, level + np.array(xs)[..., 0].T + noise * rng.normal(size=(count, len(ts))))


def kalman(system, data, noise=0.0, vague=False):
    """The log-likelihood of all points but the first. A hidden coordinate starts stationary.

    If `vague`, nothing is known of that, and the second point does not count either.
    """
    (a, level, variance), total = system, 0.0
    hidden = np.diag(linalg.solve_continuous_lyapunov(a, -variance))[1:] * (1e6 if vague else 1)
    ys = data.xs - level
    mean, cov = np.pad(ys[:, :1], [(0, 0), (0, len(hidden))]), np.diag([noise**2, *hidden])
    for k, gap in enumerate(np.diff(data.ts), 1):
        decay, gained = transition(a, variance, gap)
        mean, cov = mean @ decay.T, decay @ cov @ decay.T + gained
        miss, spread = ys[:, k] - mean[:, 0], cov[0, 0] + noise**2
        total += (k > vague) * stats.norm.logpdf(miss, 0, spread**0.5).sum()
        mean, cov = mean + np.outer(miss, cov[0]) / spread, cov - np.outer(cov[0], cov[0]) / spread
    return total


def exact_maximum(log_likelihood, start):
    """The estimate, and its standard errors from the curvature."""
    options = {"xatol": 1e-5, "fatol": 1e-6}
    best = optimize.minimize(
        lambda p: -log_likelihood(p), start, method="Nelder-Mead", options=options
    ).x

    def bend(a, b):
        return (
            sum(s * r * log_likelihood(best + s * a + r * b) for s in (1, -1) for r in (1, -1))
            / 4e-6
        )

    nudges = 1e-3 * np.eye(len(best))
    return best, np.linalg.inv([[-bend(a, b) for a in nudges] for b in nudges]).diagonal() ** 0.5


def jumping_tracks(ts, count, seed, marks=lambda rng, n: rng.normal(0, 0.6, n)):
    """Of `Jumping()`: each jump decays from its own time."""
    rng, xs = np.random.default_rng([seed, 1]), linear_tracks(of_ou(), ts, count, seed).xs
    number = rng.poisson(1.5 * ts[-1] * count)
    ages = ts - rng.uniform(0, ts[-1], (number, 1))
    effects = marks(rng, (number, 1)) * np.exp(-2 * np.abs(ages)) * (ages > 0)
    np.add.at(xs, rng.integers(count, size=number), effects)
    return mv.Tracks(ts, xs)


def herding_tracks(ts, count, seed):
    """Of `Herding()`, as a system of `count` that starts near 3. Its mean feels no coupling."""
    fast, slow = (linear_tracks(of_ou(k), ts, count, [seed, int(k)]).xs for k in (3.5, 2.0))
    return mv.Tracks(ts, fast - fast.mean(axis=0) + slow.mean(axis=0) + 3 * np.exp(-2 * ts))


def root_law(x, gap, sigma=0.8):
    """Of `Root()` after a gap: a noncentral chi-square."""
    scale = sigma**2 * -np.expm1(-2 * gap) / 8
    return stats.ncx2(4 / sigma**2, x * np.exp(-2 * gap) / scale, scale=scale)


def root_tracks(ts, count, seed, sigma=0.8):
    rng, xs = np.random.default_rng(seed), [np.full(count, 0.5)]
    for gap in np.diff(ts):
        xs.append(root_law(xs[-1], gap, sigma).rvs(random_state=rng))
    return mv.Tracks(ts, np.transpose(xs))


def well_tracks(ts, count, seed, noise=0.0):
    """Of `Well()`, by Heun's scheme at a step of 1/500 or less."""
    rng = np.random.default_rng(seed)
    xs = [x := rng.normal(size=count)]
    for gap in np.diff(ts):
        for h in np.full(steps := int(np.ceil(500 * gap)), gap / steps):
            kick = h**0.5 * rng.normal(size=count)
            ahead = x + 2 * h * (x - x**3) + kick
            x = x + h * (x - x**3 + ahead - ahead**3) + kick
        xs.append(x)
    return mv.Tracks(ts, np.transpose(xs) + noise * rng.normal(size=(count, len(ts))))
