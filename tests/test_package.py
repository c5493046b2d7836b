"""The package as a whole: its imports and its dependencies."""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import python

import mvjax as mv


def test_importing_changes_no_setting_and_leaves_slow_imports_for_later():
    code = """
import sys, jax
before = dict(jax.config.values)
import mvjax._commands.cli.loading
from mvjax import *
assert {name: jax.config.values[name] for name in before} == before
print(*{name.split(".")[0] for name in sys.modules})
"""
    slow = {"matplotlib", "ott", "ot", "optax", "scipy", "pandas", "xarray", "orbax"}
    assert not slow & set(python(code).split())


@pytest.mark.parametrize("arguments", [["--help"], ["fit", "--help"], ["run", "--no-such-flag"]])
def test_help_and_usage_errors_do_not_import_jax(arguments):
    code = (
        f"import sys; from mvjax._commands.cli import main; main({arguments}); print(*sys.modules)"
    )
    assert {"typer", "jax"} & set(python(code).split()) == {"typer"}


def test_the_first_use_of_a_name_may_be_inside_a_trace():
    code = """
import jax, mvjax as mv
print(jax.jit(lambda x: mv.Measure(x).var())(jax.numpy.array([1.0, 3.0])), mv.Measure([1, 5]).var())
"""
    assert python(code).split() == ["1.0", "4.0"]


@pytest.mark.long
def test_a_result_draws_itself_before_the_plots_are_asked_for():
    code = """
import jax, mvjax as mv
sol = mv.solve(mv.Model(), [0.0, 1.0, 3.0], t1=0, dt=1, key=jax.random.key(0))
print(type(sol.plot()).__name__)
"""
    assert python(code).split() == ["Axes"]


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match=re.escape(".[storage]")):
        mv.load("any.nc")


def test_this_jax_computes_vmapped_products_correctly():
    """jax 0.10.2 does not, on CPU, which is why it is excluded."""
    rng = np.random.default_rng(0)
    a, rows = rng.standard_normal((3, 3), "float32"), rng.standard_normal((32769, 3), "float32")
    with jax.default_matmul_precision("highest"):
        computed = jax.jit(jax.vmap(lambda r: jnp.sum((a @ r) ** 2)))(rows)
    np.testing.assert_allclose(computed, ((rows @ a.T) ** 2).sum(axis=1), rtol=1e-4, atol=1e-5)
