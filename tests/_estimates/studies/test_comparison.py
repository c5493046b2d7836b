"""`compare_schemes`, on equations whose schemes' errors are known in closed form."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from support import KEY, model_of

import mvjax as mv

DTS = np.array([2**-3, 2**-4])
DECAY = model_of(local_drift=lambda self, t, x: -x)


class Lazy(mv.Scheme):
    """It converges, but to another equation."""

    def step(self, step, cloud):
        return step.move(cloud, lambda x, mu, dw: step.drift(step.t, x, mu) * step.h / 2)


def mean(t, mu):
    return mu.mean()


def compare(model, schemes, x0=(1.0,), **options):
    return mv.compare_schemes(model, x0, schemes, t1=1, dts=DTS, key=KEY, replicas=3, **options)


def test_weak_errors_and_their_plot():
    race = compare(DECAY, [mv.Euler(), mv.TamedWeak2()], observe=mean, exact=np.exp(-1))
    factors = {"Euler": 1 - DTS, "TamedWeak2": (1 - DTS / 2 + DTS**2 / 8) ** 2}
    ax = race.plot(Figure().subplots())
    for name, factor in factors.items():
        assert_allclose(race.studies[name].error, abs(factor ** (1 / DTS) - np.exp(-1)), rtol=0.01)
        (curve,) = (line for line in ax.lines if line.get_label() == name)
        assert_allclose(curve.get_data(), [race.seconds[name], race.studies[name].error])


def test_one_reference_shows_a_scheme_that_converges_to_something_else():
    race = compare(DECAY, {"lazy": Lazy()})
    gaps = (1 - DTS / 2) ** (1 / DTS) - (1 - 2**-7) ** 2**7
    assert_allclose(race.studies["lazy"].error, gaps**2, rtol=1e-4)


def test_a_blow_up_is_an_infinite_error():
    cubic = model_of(local_drift=lambda self, t, x: -(x**3))
    race = compare(cubic, [mv.Euler()], [5.0], observe=mean, exact=(2 + 5**-2) ** -0.5)
    assert np.isinf(race.studies["Euler"].error).tolist() == [True, False]
    assert "1 blew up" in race.plot(Figure().subplots()).get_legend().get_texts()[0].get_text()


@pytest.mark.parametrize(
    ("schemes", "options", "message"),
    [
        (mv.Euler(), {}, "Pass a list"),
        ([mv.Euler], {}, "Pass an instance"),
        ([mv.Euler(), mv.Euler()], {}, "Pass a dict"),
        ([mv.Euler()], {"exact": 1.0}, "Pass observe too"),
    ],
)
def test_bad_input(schemes, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        compare(DECAY, schemes, **options)
