"""Results come back whole."""

import errno

import h5py
import jax
import jax.numpy as jnp
import pytest
import xarray
from numpy.testing import assert_array_equal
from support import small_run

import mvjax as mv


def nested(t, mu):
    return {"moments": (mu.mean(), [mu.var()]), "wave": mu.expect(lambda x: jnp.exp(1j * x))}


@pytest.mark.parametrize("options", [{}, {"observe": nested, "replicas": 2}])
def test_a_result_comes_back_whole(tmp_path, options):
    sol = small_run(save_at=[0.5, 1], **options)
    mv.save(tmp_path / "a.nc", sol)
    back = mv.load(tmp_path / "a.nc")
    assert back.settings == sol.settings
    jax.tree.map(assert_array_equal, back, sol)
    assert_array_equal(
        small_run(x0=back, t1=2, key=back.key).final, small_run(t1=2, **options).final
    )


def test_a_result_is_not_overwritten_unasked_and_damage_is_named(tmp_path):
    path = tmp_path / "a.nc"
    mv.save(path, small_run())
    with pytest.raises(FileExistsError, match="overwrite"):
        mv.save(path, small_run())
    with h5py.File(path, "a") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(ValueError, match="Upgrade"):
        mv.load(path)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(ValueError, match="cut short"):
        mv.load(path)
    assert list(tmp_path.iterdir()) == [path]


def test_a_disk_that_fails_is_not_blamed_on_the_file(tmp_path, monkeypatch):
    def fail(*args, **kwargs):
        raise OSError(errno.EIO, "Input/output error")

    mv.save(tmp_path / "run.nc", small_run())
    monkeypatch.setattr(xarray, "load_dataset", fail)
    with pytest.raises(OSError, match="Input/output"):
        mv.load(tmp_path / "run.nc")
