"""Results and checkpoints come back whole, and files of each format version still open."""

import errno
import shutil
from pathlib import Path

import h5py
import jax
import jax.numpy as jnp
import orbax.checkpoint as ocp
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import KEY

import mvjax as mv
from mvjax.models import Example1

DATA = Path(__file__).parent / "data"


def run(model=None, x0=None, **options):
    options = {"n": 50, "t1": 1, "dt": 2**-4, "key": KEY} | options
    return mv.solve(model or Example1(), x0 or mv.Normal(), **options)


def nested(t, mu):
    return {"moments": (mu.mean(), [mu.var()]), "wave": mu.expect(lambda x: jnp.exp(1j * x))}


@pytest.mark.parametrize("options", [{}, {"observe": nested, "replicas": 2}])
def test_a_result_comes_back_whole(tmp_path, options):
    sol = run(save_at=[0.5, 1], **options)
    mv.save(tmp_path / "a.nc", sol)
    back = mv.load(tmp_path / "a.nc")
    assert back.settings == sol.settings
    jax.tree.map(assert_array_equal, back, sol)
    assert_array_equal(run(x0=back, t1=2, key=back.key).final, run(t1=2, **options).final)


def test_a_result_is_not_overwritten_unasked_and_damage_is_named(tmp_path):
    path = tmp_path / "a.nc"
    mv.save(path, run())
    with pytest.raises(FileExistsError, match="overwrite"):
        mv.save(path, run())
    with h5py.File(path, "a") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(ValueError, match="Upgrade"):
        mv.load(path)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(ValueError, match="cut short"):
        mv.load(path)
    assert list(tmp_path.iterdir()) == [path]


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


@pytest.mark.skipif(jax.device_count() < 4, reason="needs four devices")
def test_a_run_resumes_on_other_devices(tmp_path):
    checkpoint = mv.Checkpoint(tmp_path)
    run(save_at=[0.5], mesh=mv.device_mesh(2), checkpoint=checkpoint)
    resumed = run(t1=2, save_at=[0.5, 2], mesh=mv.device_mesh(3), checkpoint=checkpoint)
    assert_allclose(resumed.xs, run(t1=2, save_at=[0.5, 2]).xs, atol=1e-5)


class Impostor(Example1):
    def diffusion(self, t, x, mu):
        return self.sigma


Impostor.__name__ = "Example1"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": Example1(cubic=3.0)}, "parameter cubic was 4.0 and is now 3.0"),
        ({"model": Impostor()}, "equation has changed"),
        ({"key": jax.random.key(1)}, "key was"),
        ({"dt": 2**-5}, "dt was 0.0625"),
        ({"x0": mv.Normal(0.0, 2.0)}, "x0 has changed"),
        ({"save_at": [0.5]}, "another save_at"),
    ],
)
def test_another_run_is_refused(tmp_path, change, message):
    run(checkpoint=mv.Checkpoint(tmp_path))
    with pytest.raises(ValueError, match=message):
        run(checkpoint=mv.Checkpoint(tmp_path), **change)


def test_other_files_are_left_alone(tmp_path):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(FileExistsError, match="other files"):
        run(checkpoint=mv.Checkpoint(tmp_path))


def test_a_run_that_stored_nothing_does_not_hold_its_directory(tmp_path):
    with pytest.raises(mv.SimulationError):
        run(Example1(sigma_slope=1e30), checkpoint=mv.Checkpoint(tmp_path))
    assert_array_equal(run(checkpoint=mv.Checkpoint(tmp_path)).final, run().final)


@pytest.mark.filterwarnings("ignore:coroutine")
def test_a_full_disk_loses_nothing(tmp_path, monkeypatch):
    def full(*args, **kwargs):
        raise OSError(errno.ENOSPC, "No space left on device")

    checkpoint = mv.Checkpoint(tmp_path)
    run(checkpoint=checkpoint)
    with monkeypatch.context() as patch:
        patch.setattr(ocp.JsonCheckpointHandler, "async_save", full)
        with pytest.raises(OSError, match="last one is intact"):
            run(t1=2, save_at=[1, 2], checkpoint=checkpoint)
    assert_array_equal(run(t1=2, save_at=[1, 2], checkpoint=checkpoint).final, run(t1=2).final)
