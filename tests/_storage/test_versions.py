"""Files of each format version still open."""

import shutil
from pathlib import Path

import pytest
from numpy.testing import assert_array_equal
from support import KEY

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
def test_format_1_of_checkpoints_resumes(tmp_path):
    shutil.copytree(DATA / "checkpoint-v1", tmp_path / "c")
    sol = decay(2, save_at=[0.5, 1, 2], checkpoint=mv.Checkpoint(tmp_path / "c"))
    assert_array_equal(sol.xs[:, 0], [0.5, 0.25, 0.0625])
    assert sorted(path.name for path in (tmp_path / "c" / "steps").iterdir()) == ["1", "2"]
