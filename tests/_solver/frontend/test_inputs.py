"""A bad argument gets an error that names the cause and the fix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, Levy

import mvjax as mv


def run(model=None, x0=(0.0, 1.0), **options):
    return mv.solve(model or Levy(), x0, **{"t1": 1, "dt": 0.5, "key": KEY} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dt": 0}, "dt=0.0 is not positive"),
        ({"dt": np.nan}, "dt=nan is not finite"),
        ({"t1": -1}, "before t0"),
        ({"dt": 0.01, "noise_dt": 0.003}, "such as 0.0025"),
        ({"save_at": [0.5, 2]}, "outside the run"),
        ({"save_at": [0.5, 0.2]}, "out of order"),
        ({"save_at": []}, "list of times"),
        ({"x0": [0, np.inf]}, "x0 has a particle that is not finite"),
        ({"x0": [0, np.nan], "throw": False}, "x0 has a particle that is not finite"),
        ({"x0": []}, "N ≥ 1"),
        ({"x0": 1.0}, "PointMass"),
        ({"x0": [[1, 2], [3]]}, "differ in length"),
        ({"x0": mv.Normal()}, "n=1000"),
        ({"n": 5}, "Leave n out"),
        ({"replicas": 0}, "1 or more"),
        ({"key": 0}, r"jax.random.key\(0\)"),
        ({"scheme": mv.Euler}, "not a scheme"),
        ({"model": Levy}, "instance"),
        ({"model": Levy(rate=-1)}, "rate=-1.0 is below 0"),
        ({"model": Levy(rate=np.inf)}, "not finite"),
        ({"model": Levy(mark_scale=-1)}, "scale"),
        ({"model": Levy(rate=1e6)}, "above the limit of 1000"),
        ({"x0": mv.Normal(), "n": 10**8, "save_at": np.linspace(0, 1, 10**4)}, "observe="),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        run(**options)


def test_faults_that_jit_hides_still_raise():
    final = jax.jit(lambda x0, rate: run(Levy(rate=rate), x0).final)
    for x0, rate, message in [(0.0, -1.0, "negative"), (np.nan, 1.0, "x0 has a particle")]:
        with pytest.raises(Exception, match=message):
            final(jnp.full(2, x0), rate).block_until_ready()
