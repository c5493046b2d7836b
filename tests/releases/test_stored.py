"""What a release stored opens whole, and its checkpoint resumes."""

import json
import shutil

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from releases.record import OU, SAVES, contents, ou, plane
from support import RELEASES, assert_mean, coarse

import mvjax as mv
from mvjax._cli.paper import FORMAT_VERSION
from mvjax._noise import bits

FOLDERS = sorted(path.parent for path in RELEASES.glob("*/api.txt"))
pytestmark = [
    pytest.mark.parametrize("release", FOLDERS, ids=lambda folder: folder.name),
    pytest.mark.filterwarnings("ignore:mvjax .* began this run"),
]


@pytest.fixture
def checkpoint(release, tmp_path):
    return mv.Checkpoint(shutil.copytree(release / "ou-checkpoint", tmp_path / "copy"))


@pytest.mark.parametrize("name", ["plane", "ou"])
def test_a_result_opens_whole(release, name):
    loaded = contents(mv.load(release / f"{name}.nc"))
    with np.load(release / f"{name}-contents.npz") as held:
        for key, value in held.items():
            assert_array_equal(loaded[key], value, err_msg=key, strict=True)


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
