"""What could take the whole process down is tried in another one."""

import jax
import pytest
from support import python

PREAMBLE = """
import os, resource, signal, jax, numpy as np, mvjax as mv
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
def run(t1, n=20_000, **options):
    return mv.solve(mv.Model(), mv.Normal(), n=n, t1=t1, dt=1, key=jax.random.key(0), **options)
def with_room_for(size, action):
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]))
    try:
        action()
    except OSError as error:
        print("space" in str(error))
    resource.setrlimit(resource.RLIMIT_FSIZE, usual)
"""


@pytest.mark.long
def test_a_disk_that_is_really_full_raises_and_loses_nothing(tmp_path):
    pytest.importorskip("resource")
    code = """
old, new, checkpoint = run(1), run(2, save_at=[1, 2]), mv.Checkpoint("c")
mv.save("a.nc", old)
for size in (0, 100, 5000, 100_000, 239_000):
    with_room_for(size, lambda: mv.save("a.nc", new, overwrite=True))
print(os.listdir(), mv.load("a.nc").ts)
run(1, checkpoint=checkpoint)
with_room_for(20_000, lambda: run(2, save_at=[1, 2], checkpoint=checkpoint))
print((run(2, save_at=[1, 2], checkpoint=checkpoint).xs == new.xs).all())
"""
    printed = python(PREAMBLE + code, cwd=tmp_path).split()
    assert printed == ["True"] * 5 + ["['a.nc']", "[1.]", "True", "True"]


@pytest.mark.skipif(jax.device_count() < 2, reason="needs two devices")
@pytest.mark.long
def test_a_blow_up_under_jit_on_a_mesh_raises():
    code = """
import jax, numpy as np, mvjax as mv
class Cube(mv.Model):
    def local_drift(self, t, x):
        return x**3
def spread(x, mesh=None):
    return mv.solve(Cube(), x, t1=5, dt=0.1, key=jax.random.key(0), mesh=mesh).final.var()
mesh = mv.device_mesh(2)
split = jax.NamedSharding(mesh, jax.P("particles"))
for f in jax.jit(lambda x: spread(x, mesh)), jax.jit(spread, in_shardings=split):
    try:
        f(np.arange(8.0)).block_until_ready()
    except RuntimeError as error:
        print("non-finite" in str(error), f(np.zeros(8)))
"""
    assert python(code, timeout=120).split() == ["True", "0.0"] * 2
