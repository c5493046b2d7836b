"""Standard errors against closed forms. The bootstrap's 100 draws leave 7% of noise in each."""

from types import SimpleNamespace

import numpy as np
import optax
import pytest
from support import KEY

import mvjax as mv
from mvjax._inference.moments.objectives import SimulatedLoss

N = 500


class Decay(mv.Model):
    rate: float = 1.5

    def local_drift(self, t, x):
        return -self.rate * x

    def diffusion(self, t, x, mu):
        return 1.0


def gap_in_the_mean(simulated, observed):
    return (simulated.mean() - observed.mean()) ** 2


@pytest.mark.parametrize(
    ("start", "optimizer"),
    [
        pytest.param(1000.0, None, marks=pytest.mark.long),
        (10.0, optax.adam(optax.cosine_decay_schedule(0.05, 150))),
    ],
    ids=["so precise that the step must shrink", "adam"],
)
@pytest.mark.long
def test_the_data_and_the_simulation_both_count(start, optimizer):
    mean, spread = start * np.exp(-1), np.sqrt(-np.expm1(-2) / 2)
    end = np.random.default_rng(0).normal(mean, spread, N)
    data = mv.Snapshots([0, 1], [np.full(N, start), end])
    options = {"loss": gap_in_the_mean, "optimizer": optimizer, "n": N, "key": KEY}
    fit = mv.fit(Decay(), data, params=["rate"], **options)
    error = spread * np.sqrt(2 / N) / mean
    assert fit.converged
    assert fit.params["rate"] == pytest.approx(1, abs=4 * error)
    assert fit.stderr["rate"] == pytest.approx(error, rel=0.2)
    assert fit.covariance == pytest.approx(fit.stderr["rate"] ** 2)


def test_the_misfit_is_chi_square_over_its_degrees_of_freedom():
    loss = SimpleNamespace(misses=lambda theta: np.array([1.0, -2.0, 2.0, 0.0, 3.0]))
    assert SimulatedLoss.misfit(loss, np.zeros(2)) == 18 / 3
