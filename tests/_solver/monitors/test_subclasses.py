"""A user's subclass of an approximation is checked as its parent is."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, model_of

import mvjax as mv

TWO_CLUMPS = np.random.default_rng(0).normal(size=200) + np.repeat([0, 1e3], 100)


@pytest.mark.parametrize(
    ("parent", "arguments", "kernel", "x0", "cause"),
    [
        (mv.CellList, [0.2], lambda r: -r, np.linspace(-1, 1, 200), "radius"),
        (mv.ParticleMesh, [], lambda r: -r * jnp.exp(-(r**2)), TWO_CLUMPS, "mesh"),
        (mv.RandomBatch, [1], lambda r: -3 * r, TWO_CLUMPS[:100] / 20, "batches"),
    ],
    ids=["CellList", "ParticleMesh", "RandomBatch"],
)
def test_it_keeps_its_check(parent, arguments, kernel, x0, cause):
    method = type("Mine", (parent,), {})(*arguments)
    model = model_of(
        mean_field_drift=lambda self, t, x, mu: mu.convolve(kernel, x, method=method),
        diffusion=lambda self, t, x, mu: 0.1,
    )
    with pytest.warns(mv.AccuracyWarning):
        sol = mv.solve(model, x0, t1=2, dt=0.1, key=KEY)
    assert cause in {finding.cause for finding in sol.findings}
