"""The package's promises: its names, its imports and its dependencies."""

import dataclasses
import inspect
import re
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import python

import mvjax as mv

API = Path(__file__).parent / "data" / "api.txt"


def signature(f):
    parameters = [
        p.replace(annotation=p.empty)
        for p in inspect.signature(f).parameters.values()
        if not p.name.startswith("_")
    ]
    return str(inspect.Signature(parameters))


def public_api():
    for module in (mv, mv.models, mv.plots):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if not callable(value) or (inspect.isclass(value) and issubclass(value, Exception)):
                yield path
                continue
            yield path + signature(value.__init__ if inspect.isclass(value) else value)
            if not inspect.isclass(value):
                continue
            fields = (
                [f.name for f in dataclasses.fields(value)]
                if dataclasses.is_dataclass(value)
                else []
            )
            inherited = dir(mv.Model) if module is mv.models else []
            for member in sorted({*dir(value), *fields} - {*inherited}):
                if not member.startswith("_"):
                    method = inspect.getattr_static(value, member, None)
                    yield f"{path}.{member}" + (
                        signature(method) if inspect.isfunction(method) else ""
                    )


def test_the_public_names_and_signatures_are_as_recorded():
    """A release may add lines to the record, and optional arguments to a line. Nothing else."""
    assert list(public_api()) == API.read_text().splitlines()


def test_importing_changes_no_setting_and_leaves_slow_imports_for_later():
    code = """
import sys, jax
before = dict(jax.config.values)
import mvjax._cli
assert {name: jax.config.values[name] for name in before} == before
print(*{name.split(".")[0] for name in sys.modules})
"""
    slow = {"matplotlib", "ott", "ot", "optax", "scipy", "pandas", "xarray", "orbax"}
    assert not slow & set(python(code).split())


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


if __name__ == "__main__":
    API.write_text("\n".join(public_api()) + "\n")
