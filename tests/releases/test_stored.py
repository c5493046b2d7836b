"""What a release stored opens whole, and its checkpoint resumes."""

import json
import shutil

import jax
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from releases.record import OU, SAVES, Walled, balanced, contents, ou, plane, walled
from support import RELEASES, assert_mean, coarse

import mvjax as mv
from mvjax._commands.cli.paper import FORMAT_VERSION
from mvjax._solver.noise import bits

FOLDERS = sorted(path.parent for path in RELEASES.glob("*/api.txt"))
pytestmark = pytest.mark.filterwarnings("ignore:mvjax .* began this run")


@pytest.fixture(params=FOLDERS, ids=lambda folder: folder.name)
def release(request):
    return request.param


def each_stored(pattern):
    """Runs a test on each release's file of this name. The early releases may have none."""
    paths = sorted(RELEASES.glob(f"*/{pattern}"))
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.parent.name)


@pytest.fixture
def checkpoint(release, tmp_path):
    return mv.Checkpoint(shutil.copytree(release / "ou-checkpoint", tmp_path / "copy"))


def test_each_result_opens_whole(release):
    paths = sorted(release.glob("*.nc"))
    assert {"plane", "ou"} <= {path.stem for path in paths}
    for path in paths:
        loaded = contents(mv.load(path))
        with np.load(release / f"{path.stem}-contents.npz") as held:
            for key, value in held.items():
                assert_array_equal(loaded[key], value, err_msg=f"{path.name}: {key}", strict=True)


def test_the_papers_results_open_whole(release):
    results = json.loads((release / "results.json").read_text())
    assert 1 <= results["format_version"] <= FORMAT_VERSION
    assert {"claims", "notes", "seed", "backend", "versions", "seconds"} <= results.keys()
    assert {claim["figure"] for claim in results["claims"]} == {1, 2, 3, 4, 5, 6}
    assert results["claims"][1]["numbers"]["exact"] == 0.187706


def test_a_finished_checkpoint_gives_its_result(release, checkpoint):
    stored, resumed = mv.load(release / "ou.nc"), ou(checkpoint=checkpoint)
    assert_array_equal(resumed.final, stored.final)
    jax.tree.map(assert_array_equal, resumed.observed, stored.observed)


def assert_goes_on(stored, resumed, steps):
    """The past is kept, and what follows is Euler's transition, independent of that past."""
    for old, new in zip(*map(jax.tree.leaves, (stored.observed, resumed.observed)), strict=True):
        assert_array_equal(new[:, : len(SAVES)], old)
    dt, before = stored.settings.dt, stored.final - stored.final.mean(axis=1, keepdims=True)
    own, joint = 1 + OU["a"] * dt, 1 + (OU["a"] + OU["b"]) * dt
    noise = resumed.final - own**steps * before - joint**steps * (stored.final - before)
    noise = np.ravel(noise) / np.sqrt(dt * np.sum(own ** (2 * np.arange(steps))))
    assert_mean(noise, 0, bias=0.02)
    assert_mean(noise**2, OU["sigma"] ** 2 + OU["rate"] * OU["mark_scale"] ** 2)
    assert_mean(noise * before.ravel(), 0)


def test_a_checkpoint_resumes_with_the_right_law(release, checkpoint):
    assert_goes_on(mv.load(release / "ou.nc"), ou(2.5, checkpoint=checkpoint), steps=8)


def test_it_still_does_when_a_key_gives_other_numbers(release, checkpoint, monkeypatch):
    stored, today = mv.load(release / "ou.nc"), ou().final
    monkeypatch.setattr(bits, "NOISE_VERSION", bits.NOISE_VERSION + 1)
    untraced = type("MeanFieldOU", (mv.models.MeanFieldOU,), {})
    with pytest.warns(UserWarning, match="The law is the same"):
        assert_goes_on(stored, ou(2.5, untraced, checkpoint=checkpoint), steps=8)
    # The two versions share their start, which is a tenth of the variance by now, and no more.
    assert np.corrcoef(np.ravel(today), np.ravel(ou(kind=untraced).final))[0, 1] < 0.15


@pytest.mark.recorded
@coarse
def test_a_key_gives_the_same_numbers_until_the_noise_version_rises(release):
    manifest = json.loads((release / "ou-checkpoint/mvjax-checkpoint.json").read_text())
    same_version = manifest.get("noise_version", 1) == bits.NOISE_VERSION
    stored, now = mv.load(release / "plane.nc").xs, plane().xs
    assert_allclose(now[0], stored[0], atol=1e-5)
    same = np.allclose(ou().final, mv.load(release / "ou.nc").final, atol=1e-4)
    assert (same, np.allclose(now, stored, atol=1e-4)) == (same_version, same_version)


@each_stored("walled.nc")
def test_hits_and_per_particle_values_go_on_from_a_result_and_a_checkpoint(path, tmp_path):
    stored = mv.load(path)
    copy = shutil.copytree(path.with_name("walled-checkpoint"), tmp_path / "copy")
    resumed = walled(1.5, checkpoint=mv.Checkpoint(copy))
    continued = mv.solve(Walled(), stored, t1=1.5, dt=stored.settings.dt, key=stored.key)
    was_hit, was_absorbed = np.isfinite(stored.hit_time), stored.final == 0
    assert was_absorbed.any()
    for later in (resumed, continued):
        assert_array_equal(later.per_particle["speed"], stored.per_particle["speed"])
        assert_array_equal(later.hit_time[was_hit], stored.hit_time[was_hit])
        assert_array_equal(later.hit_count[was_absorbed], stored.hit_count[was_absorbed])
        assert (later.hit_count > stored.hit_count).any()
    assert_array_equal(resumed.xs[:, :2], stored.xs)
    assert_allclose(resumed.final, continued.final, atol=1e-5)


@each_stored("balanced-checkpoint")
@pytest.mark.filterwarnings("error:The model or observe has been edited")
def test_a_new_engine_is_not_taken_for_an_edit_of_a_users_scheme(path, tmp_path):
    resumed = balanced(1.0, checkpoint=mv.Checkpoint(shutil.copytree(path, tmp_path / "copy")))
    assert_array_equal(resumed.xs[0], mv.load(path.with_name("balanced.nc")).final)


@each_stored("walled.nc")
def test_a_result_is_written_under_the_names_that_it_was_read_from(path, tmp_path):
    mv.save(tmp_path / "again.nc", mv.load(path))
    old, new = (xarray.load_dataset(p, engine="h5netcdf") for p in (path, tmp_path / "again.nc"))
    xarray.testing.assert_equal(new, old)
