"""The schemes' measured orders, and TamedWeak2's bias in the examples' stationary variances."""

import jax.numpy as jnp
import numpy as np

import mvjax as mv
from benchmarks.measuring import KEY
from benchmarks.problems import variance
from mvjax.models import Example1, Example2, Example3

# From the Fokker-Planck equation. Example 3's is that of its first coordinate.
EXACT = [(Example1(), 0.187706), (Example2(), 0.112091), (Example3(), 0.220263)]


class Coupled(mv.Model):
    """Strong coupling, noise that sees the law, off-centre jumps and a drift that depends on t."""

    growth = 2

    def local_drift(self, t, x):
        return -x - x**3 / 2

    def mean_field_drift(self, t, x, mu):
        return 2 * jnp.cos(t) * mu.mean() - x

    def diffusion(self, t, x, mu):
        return 0.4 * x + 0.3 * mu.mean()

    def levy_measure(self):
        return mv.CompoundPoisson(2.0, mv.Uniform(0.0, 0.5))

    def jump(self, t, x, mu, z):
        return z * jnp.cos(x)


WEAK2, MILSTEIN, EULER = mv.TamedWeak2(), mv.TamedMilstein(), mv.TamedEuler()
FIRST_ORDER = MILSTEIN, mv.SemiImplicit(), EULER
# The kind of order, the scheme, the model, and the k of the largest step, 2^-k.
STUDIES = [
    ("weak", WEAK2, Example1(), 5),
    ("weak", WEAK2, Coupled(), 3),
    *[("weak", s, m, 4) for s in (WEAK2, *FIRST_ORDER) for m in (Example1(), Coupled())],
    *[("strong", s, m, 6) for s in FIRST_ORDER for m in (Example1(), Coupled())],
]


def order(kind, scheme, model, first):
    study, n, count, power = (
        (mv.weak_error, 400_000, 3, 1) if kind == "weak" else (mv.strong_error, 2000, 4, 2)
    )
    options = {"t1": 1, "dts": 2.0 ** -np.arange(first, first + count), "n": n, "key": KEY}
    result = study(model, mv.Normal(1.0, 0.2), scheme=scheme, **options)
    low, high = np.array(result.slope_interval) / power
    return {
        "": kind,
        "scheme": type(scheme).__name__,
        "model": type(model).__name__,
        "steps": f"2^-{first} to 2^-{first + count - 1}",
        "order": result.slope / power,
        "95% interval": f"{low:.2f} to {high:.2f}",
    }


def bias(model, exact, power):
    times, scheme = np.arange(8, 168), mv.TamedWeak2()
    options = {"t1": times[-1], "dt": 2.0**-power, "save_at": times, "scheme": scheme, "key": KEY}
    seen = mv.solve(model, model.initial_law(), n=300_000, observe=variance, **options).observed
    excess = 100 * (np.asarray(seen, float).reshape(len(times), -1)[:, 0] / exact - 1)
    blocks = excess.reshape(32, -1).mean(axis=1)
    found = {"error, %": blocks.mean(), "stderr, %": blocks.std(ddof=1) / 32**0.5}
    return {"model": type(model).__name__, "step": f"2^-{power}"} | found


def run(out):
    yield "Orders", [order(*study) for study in STUDIES]
    yield "TamedWeak2's stationary variance", [bias(*case, k) for case in EXACT for k in (5, 6)]
