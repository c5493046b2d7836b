"""Files of each format version still open."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import KEY, biased

import mvjax as mv

DATA = Path(__file__).parent / "data"


class Decay(mv.Model):
    """Free of noise, so that the stored files hold known numbers in every release."""

    rate: float = 1.0

    def local_drift(self, t, x):
        return -self.rate * x


def decay(t1, **options):
    return mv.solve(Decay(), [1.0, 2.0], t1=t1, dt=0.5, key=KEY, **options)


def test_format_1_of_results_opens():
    sol = mv.load(DATA / "result-v1.nc")
    assert_array_equal(sol.xs, [[0.5, 1], [0.25, 0.5]])
    assert (sol.settings.scheme, sol.parameters) == ("TamedEuler", {"rate": 1})


@pytest.mark.filterwarnings("ignore:mvjax .* began this run")
@biased
def test_format_1_of_checkpoints_resumes(tmp_path):
    shutil.copytree(DATA / "checkpoint-v1", tmp_path / "c")
    sol = decay(2, save_at=[0.5, 1, 2], checkpoint=mv.Checkpoint(tmp_path / "c"))
    assert_array_equal(sol.xs[:, 0], [0.5, 0.25, 0.0625])
    assert sorted(path.name for path in (tmp_path / "c" / "steps").iterdir()) == ["1", "2"]


SLOPE = [1e-7]


class Slow(mv.Model):
    """The stored run has the default cutoff and a jump that is not smooth."""

    def local_drift(self, t, x):
        return -SLOPE[0] * x

    def levy_measure(self):
        return mv.VarianceGamma(0.2, 0.5), mv.CompoundPoisson(5.0, mv.Normal())

    def jump(self, t, x, mu, z):
        return z[0], 1.0 * (z[1] > 0.5)


def slow(directory, t1):
    options = {
        "n": 4,
        "dt": 0.5,
        "save_at": sorted({1, t1}),
        "checkpoint": mv.Checkpoint(directory),
    }
    return mv.solve(Slow(), mv.Normal(), t1=t1, key=KEY, **options)


@pytest.mark.filterwarnings("ignore:mvjax .* began this run")
def test_format_1_resumes_from_a_folder_with_brackets_and_tells_of_its_coarse_rule(tmp_path):
    """Format 1 wrote no index of the arrays under such a name."""
    directory = shutil.copytree(DATA / "checkpoint-v1-brackets", tmp_path / "run[1]")
    assert not (directory / "steps/1/arrays/manifest.ocdbt").exists()
    with pytest.warns(mv.AccuracyWarning, match="run again in a new directory"):
        assert_array_equal(slow(directory, 2).xs[0], np.load(DATA / "brackets-final.npy"))
    SLOPE[0] = 5e-7
    with pytest.raises(ValueError, match="equation has changed"):
        slow(directory, 2)
