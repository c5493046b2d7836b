"""The noise that `KEY` gives, read through `solve`, for checking a step against its formula."""

import numpy as np
from support import KEY, Levy

import mvjax as mv

T0, DT, RATE = 0.5, 0.25, 6.0
ONE_STEP = {"t0": T0, "t1": T0 + DT, "dt": DT, "key": KEY}


def _at(model, like, times):
    """A path from 0, at times in any order."""
    distinct, index = np.unique(times, return_inverse=True)
    xs = mv.solve(model, np.zeros_like(like), save_at=distinct, **ONE_STEP).xs
    return np.asarray(xs)[index]


def brownian(like, times):
    """B(t) - B(T0), of shape `(times, *like.shape)`."""
    return _at(Levy(rate=0), like, times)


def counts(like, times):
    """The jumps at `RATE` since T0, in the same shape."""
    return np.rint(_at(Levy(0, RATE, 1, 0), like, times)).astype(int)


def jump_times(like):
    """Each scalar particle's jump times, by bisection."""
    total = counts(like, [T0 + DT])[0]
    particle, rank = np.nonzero(np.arange(total.max()) < total[:, None])
    times = np.full(len(particle), T0)
    for width in DT * 0.5 ** np.arange(1, 27):
        times += width * (counts(like, times + width)[np.arange(len(times)), particle] <= rank)
    return np.split(times, np.cumsum(total)[:-1])
