"""Everything lowers for CUDA, in full precision and with no trip to the host in the step."""

import re

import jax
import numpy as np
import pytest
from support import EULER_FIRST, KEY, model_of, moments, name_of

import mvjax as mv


def lowered(f, *arguments):
    text = jax.export.export(jax.jit(f), platforms=["cuda"])(*arguments).mlir_module()
    assert "callback" not in re.sub(r"loc\(.*", "", text)
    return text


@pytest.mark.parametrize(
    "scheme", [*EULER_FIRST, pytest.param(mv.Euler(), marks=pytest.mark.long)], ids=name_of
)
def test_solve_and_its_gradient(scheme):
    def variance(model):
        options = {"n": 64, "t1": 1, "dt": 0.25, "scheme": scheme, "key": KEY, "throw": False}
        return mv.solve(model, mv.Normal(), observe=moments, **options).observed[1].sum()

    assert "stablehlo.while" in lowered(jax.value_and_grad(variance), mv.models.Example1())


def test_sinkhorn():
    def distance(a, b):
        return mv.wasserstein(a, b, method="sinkhorn", throw=False)

    assert "stablehlo.while" in lowered(distance, np.zeros((9, 2), "f"), np.zeros((7, 2), "f"))


def test_products_of_floats_do_not_use_tf32():
    model = model_of(local_drift=lambda self, t, x: np.tri(32) @ x)
    text = lowered(
        lambda x: mv.solve(model, x, t1=1, dt=1, key=KEY, throw=False).final, np.ones((8, 32), "f")
    )
    products = [line for line in text.splitlines() if "dot_general" in line and "xf32>" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
