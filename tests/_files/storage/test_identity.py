"""A checkpoint resumes its own run and no other."""

import json
import shutil

import equinox as eqx
import jax
import numpy as np
import pytest
from support import KEY, moments, small_run

import mvjax as mv

pytestmark = pytest.mark.unchecked


class Wells(mv.Model):
    pull: float = 1.0
    depths: np.ndarray = eqx.field(default_factory=lambda: np.ones(12))

    def local_drift(self, t, x):
        return -self.pull * self.depths[-1] * x

    def diffusion(self, t, x, mu):
        return 1.0


def edited(**members):
    return type("Wells", (Wells,), members)()


def run(directory, **changes):
    options = {"model": Wells(), "observe": moments, "key": KEY} | changes
    return small_run(checkpoint=mv.Checkpoint(directory), **options)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    directory = tmp_path_factory.mktemp("stored")
    run(directory)
    return directory


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": Wells(3.0)}, "parameter pull was 1.0 and is now 3.0"),
        ({"model": Wells(depths=np.r_[np.ones(10), 2, 1])}, "parameter depths was"),
        ({"model": edited(diffusion=lambda self, t, x, mu: 1.001)}, "equation has changed"),
        ({"model": edited(growth=2)}, "growth was"),
        ({"scheme": mv.Euler()}, "scheme was TamedEuler"),
        ({"key": jax.random.key(1)}, "key was"),
        ({"dt": 2**-5}, " dt was 0.0625"),
        ({"noise_dt": 2**-5}, "noise_dt was 0.0625"),
        ({"t0": 0.5}, "t0 was 0"),
        ({"n": 51}, "n was 50"),
        ({"x0": mv.Normal(0.0, 1.001)}, "x0 has changed"),
        ({"observe": lambda t, mu: (mu.var(), mu.mean())}, "observe has changed"),
        ({"save_at": [0.5]}, "another save_at"),
    ],
)
def test_another_run_is_refused(stored, change, message):
    with pytest.raises(ValueError, match=message):
        run(stored, **change)


def test_a_newer_format_is_refused(stored, tmp_path):
    manifest = shutil.copytree(stored, tmp_path / "copy") / "mvjax-checkpoint.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 99}))
    with pytest.raises(ValueError, match="Upgrade"):
        run(manifest.parent)


NOW = {}


class Edited(mv.Model):
    """Its code reads `NOW`, so that no field shows a change."""

    def local_drift(self, t, x):
        return NOW["drift"](t, x)

    def levy_measure(self):
        return mv.CompoundPoisson(1.0, NOW["marks"])

    def jump(self, t, x, mu, z):
        return z


def run_edited(directory, unit, x0=None, **changes):
    NOW.update({"drift": lambda t, x: -1e-7 * x, "marks": mv.Normal(0.0, unit)} | changes)
    return run(directory, model=Edited(), x0=mv.Normal(0.0, x0 or unit))


@pytest.mark.parametrize("unit", [1e-9, pytest.param(1e9, marks=pytest.mark.long)])
def test_small_changes_are_refused_in_any_unit(tmp_path, unit):
    first = run_edited(tmp_path, unit)
    for change, name in [
        ({"drift": lambda t, x: -5e-7 * x}, "equation"),
        ({"drift": lambda t, x: -1e-7 * x * (t < 0.9)}, "equation"),
        ({"marks": mv.Laplace(0.0, unit)}, "Lévy measure"),
        ({"x0": 1.01 * unit}, "x0"),
    ]:
        with pytest.raises(ValueError, match=f"{name} has changed"):
            run_edited(tmp_path, unit, **change)
    with pytest.warns(UserWarning, match="has been edited"):
        resumed = run_edited(tmp_path, unit, drift=lambda t, x: -x / 1e7)
    np.testing.assert_array_equal(resumed.final, first.final)
