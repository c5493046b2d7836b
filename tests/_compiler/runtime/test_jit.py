"""Direct calls are compiled with the tuned options, which only an outermost jit can take."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY

import mvjax as mv
from mvjax._compiler.runtime import fast_compile_options, filter_jit
from mvjax._compiler.runtime import jit as tuned_jit
from mvjax._compiler.runtime.platforms import as_accelerator

pytestmark = [pytest.mark.optimised, pytest.mark.unchecked]


def test_a_direct_call_takes_its_steps_on_the_tuned_path(monkeypatch):
    class Untraced(mv.Model):
        pass

    def noting(f, **options):
        seen[f.__name__] = options.get("compiler_options")
        return jit(f, **options)

    seen, jit = {}, jax.jit
    monkeypatch.setattr(jax, "jit", noting)
    mv.solve(Untraced(), np.zeros(10_000), t1=1.5, dt=1, key=KEY)
    assert seen["take_steps"] == seen["take_partial_step"] == mv.compiler_options() != {}


@pytest.mark.cpu_only
def test_only_an_accelerator_writes_over_an_argument():
    add, x, y = filter_jit(lambda x, y: x + y, donate=1), jnp.ones(3), jnp.ones(3)
    assert add(x, y).sum() == 6
    assert not y.is_deleted()
    with as_accelerator():
        assert add(x, y).sum() == 6
    assert (x.is_deleted(), y.is_deleted()) == (False, True)


def test_an_option_that_xla_has_dropped_breaks_nothing(monkeypatch):
    class Untraced(mv.Model):
        def local_drift(self, t, x):
            return 1.0

    kept, gone = ("xla_backend_optimization_level", 1), ("xla_no_longer_an_option", False)
    for name in ("_TUNED", "_SERIAL", "_QUICK"):
        monkeypatch.setattr(tuned_jit, name, (gone, kept, ("xla_cpu_prefer_vector_width", "wide")))
    assert mv.compiler_options() == fast_compile_options() == dict([kept])
    assert mv.solve(Untraced(), np.zeros(3), t1=1, dt=1, key=KEY).final.sum() == 3
