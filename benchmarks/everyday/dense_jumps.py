"""Example 1 with rate × dt = 1, N = 10^5."""

import mvjax as mv
from benchmarks import peers
from benchmarks.everyday.loops import cloud
from benchmarks.measuring import KEY

N, STEPS, DT = 10**5, 64, 2**-8
X0, WORK, TARGET = cloud(N, spread=0.7), N * STEPS, 3
GIVEN = peers.EXAMPLES[1]._replace(rate=1 / DT), X0[None, :, None], STEPS, DT


def ours():
    return mv.solve(mv.models.Example1(rate=1 / DT), X0, t1=STEPS * DT, dt=DT, key=KEY).final


RUNS = {
    "mvjax": ours,
    "NumPy": lambda: peers.numpy_sparse(*GIVEN).ravel(),
    "Numba": lambda: peers.numba_parallel(*GIVEN).ravel(),
}
