"""Run and tumble with no other noise, N = 10^5."""

import mvjax as mv
from benchmarks.everyday import tumbling
from benchmarks.everyday.tumbling import DT, RATE, STEPS, X0
from benchmarks.measuring import KEY

WORK, TARGET = tumbling.WORK, 3


class Swimmers(mv.Model):
    def mean_field_drift(self, t, x, mu):
        return {"place": x["direction"] + mu["place"].mean() - x["place"]}

    def levy_measure(self):
        return mv.CompoundPoisson(RATE, mv.PointMass(0.0), compensated=False)

    def jump(self, t, x, mu, z):
        return {"direction": -2 * x["direction"]}


def ours():
    return mv.solve(Swimmers(), X0, t1=STEPS * DT, dt=DT, key=KEY).final["place"]


RUNS = {"mvjax": ours, "NumPy": lambda: tumbling.with_numpy(noise=0)}
