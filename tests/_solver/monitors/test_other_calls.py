"""The findings reach the user from wherever a run is made."""

import json
import warnings

import jax
import numpy as np
import pytest
from equations import Linear, Well
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import KEY

import mvjax as mv
from mvjax._commands.cli import main

STIFF = {"x0": mv.Normal(), "n": 200, "t1": 1, "dt": 0.01, "key": KEY}


def unwarned(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=mv.AccuracyWarning):
        return mv.solve(*arguments, **options)


def test_one_filter_catches_them_all():
    assert issubclass(mv.AccuracyWarning, UserWarning)


def _well(model, x0):
    return unwarned(model, x0, n=200, t1=2, dt=2**-6, key=KEY, throw=False)


_jitted_well = jax.jit(_well)


@given(st.floats(-1, 3), st.floats(-2, 1), st.sampled_from([0, 1, 1e2, 1e5]))
@pytest.mark.long
def test_under_jit_the_solution_has_the_findings_of_a_direct_call(length, clock, origin):
    model = Well(10.0**length, float(origin), 10.0**clock)
    direct, jitted = (f(model, model.law(0.0, 1.0)).findings for f in (_well, _jitted_well))
    assert [f.cause for f in jitted] == [f.cause for f in direct]
    sizes = [[min(f.size, 1) for f in findings] for findings in (direct, jitted)]
    assert_allclose(*sizes, rtol=0.2)


@pytest.mark.long
def test_a_sweep_says_which_runs_are_accurate():
    sweep = jax.vmap(lambda a: mv.solve(Linear(a), **STIFF))(np.float32([-1, -150, -100]))
    assert sweep.accurate.tolist() == [True, False, False]
    assert sweep.findings[0].size == pytest.approx(3, rel=0.02)
    with pytest.raises(TypeError, match=r"sol\.accurate"):
        jax.jit(lambda a: mv.solve(Linear(a), **STIFF).findings)(-1.0)


@pytest.mark.long
def test_a_gradient_can_carry_them():
    def loss(a):
        sol = mv.solve(Linear(a), **STIFF)
        return sol.final.var(), sol

    assert jax.grad(loss, has_aux=True)(-150.0)[1].findings[0].cause == "stiffness"


@pytest.mark.parametrize("spread", [{"replicas": 300}, {"replicas": 3, "mesh": (2, 2)}], ids=str)
@pytest.mark.long
def test_replicas_and_devices_are_watched(spread):
    spread = spread | ({"mesh": mv.device_mesh(*spread["mesh"])} if "mesh" in spread else {})
    with pytest.warns(mv.AccuracyWarning, match="factor of about 4"):
        mv.solve(Linear(-150.0), **STIFF | {"n": 51}, **spread)


@pytest.mark.long
def test_a_stored_result_and_a_resumed_run_keep_them(tmp_path):
    options = STIFF | {"checkpoint": mv.Checkpoint(tmp_path / "run")}
    sol = unwarned(Linear(-150.0), **options)
    mv.save(tmp_path / "result.nc", sol)
    assert mv.load(tmp_path / "result.nc").findings == sol.findings != ()
    with pytest.warns(mv.AccuracyWarning, match="factor of about 4"):
        mv.solve(Linear(-150.0), **options)


def test_a_study_warns_once_of_its_worst_run():
    options = {"n": 200, "t1": 1, "dts": [0.01, 0.005], "replicas": 16, "key": KEY}
    with pytest.warns(mv.AccuracyWarning, match="dt=0.01") as caught:
        mv.strong_error(Linear(-150.0), mv.Normal(), **options)
    assert [w.filename for w in caught] == [__file__]


def tracks(k, level, sigma, gap=0.1):
    """Exact Ornstein-Uhlenbeck paths."""
    decay, x = np.exp(-k * gap), np.random.default_rng(0).normal(size=(200, 12))
    for i in range(1, x.shape[1]):
        x[:, i] = decay * x[:, i - 1] + np.sqrt(1 - decay**2) * x[:, i]
    return mv.Tracks(gap * np.arange(12), level + x * sigma / np.sqrt(2 * k))


def test_a_fit_warns_if_float32_cannot_hold_its_data():
    with pytest.raises(mv.AccuracyWarning, match=r"Rounding the data.*float64"):
        mv.fit(Linear(), tracks(2, 5e6, 0.5), params=["sigma"], method="moments", key=KEY)


@pytest.mark.long
def test_a_fit_warns_of_taming():
    data, options = tracks(2, 30, 4), {"params": ["coupling"], "max_steps": 1, "n": 400, "key": KEY}
    with pytest.warns(UserWarning, match="fit") as caught:
        mv.fit(Well(origin=30.0), data, scheme=mv.TamedEuler(), method="moments", **options)
    assert any("simulations: TamedEuler's taming" in str(w.message) for w in caught)


@pytest.mark.long
def test_a_stiff_model_is_fitted_at_a_long_step():
    data, scheme = tracks(1000, 0, 0.5), mv.SemiImplicit()
    # With far fewer particles, sampling noise passes for the step's bias with most keys.
    options = {"method": "moments", "n": 40_000, "scheme": scheme}
    result = mv.fit(Linear(-1000.0), data, params=["sigma"], key=KEY, **options)
    assert result.params["sigma"] == pytest.approx(0.5, abs=4 * result.stderr["sigma"])
    assert result.stderr["sigma"] < 0.02
    assert result.dt > 0.003


@pytest.mark.long
def test_the_commands_warn_and_have_a_flag_for_float64(tmp_path, capsys):
    command = ["run", "MeanFieldOU", "--set", "a=0", "--set", "b=0", "--x0", "1e7", "--json"]
    command += ["--t1", "1", "--saves", "1", "--n", "4000", "--out", str(tmp_path), "--overwrite"]
    with warnings.catch_warnings(action="default"):
        assert main(command) == 0
    printed = capsys.readouterr()
    assert printed.err.startswith("warning: ")
    assert "--float64" in printed.err
    assert json.loads(printed.out)["findings"][0]["cause"] == "rounding"
    assert main([*command, "--float64"]) == 0
    assert json.loads(capsys.readouterr().out)["var"] == pytest.approx(0.5, rel=0.1)


@pytest.mark.long
def test_the_invariant_command_takes_float64_and_a_scheme(tmp_path, capsys):
    (tmp_path / "far.py").write_text(
        "import mvjax as mv\n"
        "class Far(mv.Model):\n"
        "    def local_drift(self, t, x): return 1e9 - x\n"
        "    def diffusion(self, t, x, mu): return 1.0\n"
    )
    command = ["invariant", f"{tmp_path}/far.py:Far", "--x0", "1e9", "--atol", "0.01", "--json"]
    command += ["--float64", "--scheme", "SemiImplicit", "--plot", str(tmp_path / "plot.png")]
    assert main(command) == 0
    value = json.loads(capsys.readouterr().out)["value"]
    assert_allclose([value["mean"] - 1e9, value["var"]], [0, 0.5], atol=0.015)
