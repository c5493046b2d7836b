"""Direct calls are compiled with the tuned options, which only an outermost jit can take."""

import jax
import numpy as np
from support import KEY

import mvjax as mv


def test_a_direct_call_takes_its_steps_on_the_tuned_path(monkeypatch):
    class Untraced(mv.Model):
        pass

    def noting(f, **options):
        seen[f.__name__] = options.get("compiler_options")
        return jit(f, **options)

    seen, jit = {}, jax.jit
    monkeypatch.setattr(jax, "jit", noting)
    mv.solve(Untraced(), np.zeros(10_000), t1=1.5, dt=1, key=KEY)
    assert seen["advance"] == seen["extend"] == mv.compiler_options() != {}
