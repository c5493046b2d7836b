"""The commands, as a user types them."""

import json
import warnings

import numpy as np
import pytest
import tracks
from matplotlib.image import imread
from scipy.special import ndtr
from support import KEY, moments

import mvjax as mv
from mvjax._commands.cli import main

MODEL = """import mvjax as mv

class Mine(mv.Model):
    pull: float = 1.0

    def local_drift(self, t, x):
        return -self.pull * x

    def diffusion(self, t, x, mu):
        return 1.0

class Broken(mv.Model):
    def local_drift(self, t, x):
        return -y
"""


@pytest.fixture
def mvjax(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(MODEL)

    def call(line, status=0):
        code, (out, err) = main(line.split()), capsys.readouterr()
        assert code == status, err
        assert "\x1b" not in out + err
        return err if status else json.loads(out) if "--json" in line else out

    return call


def test_run_lists_the_models(mvjax):
    assert list(mvjax("run --json")) == mv.models.__all__


def test_run_and_distance(mvjax, tmp_path):
    facts = mvjax("run mine.py:Mine --set pull=2 --x0 3 --t1 1 --n 2e4 --dt 2^-8 --json")
    assert facts["mean"] == pytest.approx(3 * np.exp(-2), abs=0.02)
    assert imread(facts["plot"]).std() > 0
    assert "--overwrite" in mvjax("run mine.py:Mine", status=1)
    np.savetxt("b.csv", mv.load(facts["result"]).final + 0.5)
    assert mvjax(f"distance {facts['result']} b.csv --json")["distance"] == pytest.approx(0.5)


def test_run_chooses_its_steps_for_a_tolerance(mvjax):
    facts = mvjax("run mine.py:Mine --x0 1000 --t1 4 --rtol 1e-3 --json")
    assert facts["mean"] == pytest.approx(1000 * np.exp(-4), abs=0.1)
    assert (facts["scheme"], facts["dt"]["rtol"]) == ("TamedWeak2", 1e-3)
    assert facts["steps"] < 256
    assert "after 256 steps" in mvjax("run mine.py:Mine --t1 4 --rtol 0.1 --dt 2^-6 --overwrite")


def test_distance_refuses_a_time_whose_particles_were_not_kept(mvjax):
    options = {"t1": 1, "dt": 0.5, "save_at": [0.5, 1], "observe": moments, "key": KEY}
    mv.save("a.nc", mv.solve(mv.Model(), [0.0, 1.0], **options))
    assert "has the times [1.0]" in mvjax("distance a.nc a.nc --at 0.5", status=1)
    assert mvjax("distance a.nc a.nc --at 1 --json")["distance"] == 0


def test_a_tables_advice_names_the_flag(mvjax, tmp_path):
    (tmp_path / "a.csv").write_text("date,x\n2020-01-01,1\n")
    for line in ("distance a.csv a.csv", "fit kuramoto a.csv --params sigma"):
        assert "Pass --time-unit," in mvjax(line, status=1)


def test_check(mvjax):
    given = " ".join(f"--constant {name}=0" for name in ("L0", "L5", "lambda3", "M0"))
    assert mvjax(f"check mine.py:Mine --set pull=3 {given} --json")["margins"][
        "ergodicity"
    ] == pytest.approx(2)


def test_expectation(mvjax, tmp_path):
    (tmp_path / "seen.py").write_text("def square(t, mu):\n    return mu.expect(lambda x: x * x)")
    line = "expectation mine.py:Mine --x0 1 --t1 1 --observe mean cdf(0) seen.py:square"
    facts, mean, var = mvjax(f"{line} --atol 0.01 --json"), np.exp(-1), -np.expm1(-2) / 2
    exact = {"mean": mean, "cdf(0)": ndtr(-mean / var**0.5), "seen.py:square": var + mean**2}
    assert facts["value"] == pytest.approx(exact, abs=0.01)
    assert 0 < max(facts["error"].values()) <= 0.01
    with warnings.catch_warnings(action="default"):
        assert "budget of 0.01 s ran out" in mvjax(f"{line} --atol 1e-5 --budget 0.01", status=3)


@pytest.mark.long
def test_derivatives(mvjax):
    facts = mvjax("expectation mine.py:Mine --x0 1 --t1 1 --observe mean --wrt pull x0 --json")
    found = [facts["gradient"][name]["mean"] for name in ("pull", "x0")]
    assert found == pytest.approx([-np.exp(-1), np.exp(-1)], abs=0.001)


@pytest.mark.long
def test_probability(mvjax):
    line = "probability mine.py:Mine --x0 [0,1] --t1 1"
    facts = mvjax(f"{line} --score 1 --below -3 --plot tail.png --json")
    exact = ndtr((-3 - np.exp(-1)) / np.sqrt(-np.expm1(-2) / 2))
    assert abs(facts["value"] - exact) <= 1.5 * facts["error"] <= 0.15 * exact
    assert imread("tail.png").std() > 0
    assert "choose from 0, 1, norm" in mvjax(f"{line} --above 3", status=1)
    assert "one of --above and --below" in mvjax(line, status=2)


@pytest.mark.long
def test_invariant(mvjax):
    facts = mvjax("invariant mine.py:Mine --atol 0.01 --json")
    assert facts["value"]["var"] == pytest.approx(0.5, abs=0.01)
    assert imread(facts["plot"]).std() > 0


@pytest.mark.long
def test_fit(mvjax):
    later = np.random.default_rng(0).normal(3 * np.exp(-1), np.sqrt(-np.expm1(-2) / 4), 1000)
    rows = [(0, 3)] * 1000 + [(0.5, x) for x in later]
    np.savetxt("a.csv", rows, delimiter=",", header="time,x", comments="")
    facts = mvjax("fit mine.py:Mine a.csv --params pull --plot fit.png --json")
    assert abs(facts["params"]["pull"] - 2) < 4 * facts["stderr"]["pull"] < 0.3


def test_fit_to_noisy_tracks(mvjax, tmp_path):
    data = tracks.linear_tracks(tracks.of_ou(2, 0, 1), 0.1 * np.arange(30), 100, 0, noise=0.2)
    rows = np.column_stack([data.ts, data.xs.T])
    header = ",".join(["time", *(f"cell{k}" for k in range(100))])
    np.savetxt("a.csv.gz", rows, delimiter=",", header=header, comments="")
    line = "fit mine.py:Mine a.csv.gz --params pull --layout columns"
    facts = mvjax(f"{line} --observation-noise fit --plot fit.png --json")
    assert abs(facts["params"]["pull"] - 2) < 4 * facts["stderr"]["pull"] < 0.6
    assert facts["observation_noise"] == pytest.approx(0.2, rel=0.1)
    exact = tracks.kalman(
        tracks.of_ou(facts["params"]["pull"], 0, 1), data, facts["observation_noise"]
    )
    assert facts["log_likelihood"] == pytest.approx(exact, abs=1e-3)
    assert facts["reading"]["time"] == ["time"]
    assert imread("fit.png").shape[1] > 2000
    assert "time: time; tracks: cell0, " in mvjax(f"{line} --observation-noise 0.2")
    assert "--observed 0 for x" in mvjax(f"{line} --observed 0 1", status=1)


def test_a_fits_warning_names_the_flag(mvjax, capsys):
    data = tracks.linear_tracks(tracks.of_ou(2, 0, 1), 0.1 * np.arange(30), 100, 0, noise=0.2)
    np.savez("a.npz", ts=data.ts, xs=data.xs)
    with warnings.catch_warnings(action="default"):
        assert main(["fit", "mine.py:Mine", "a.npz", "--params", "pull"]) == 0
    assert "Pass --observation-noise 'fit'" in capsys.readouterr().err


@pytest.mark.long
def test_fit_to_a_stationary_sample(mvjax):
    np.savetxt("a.csv", np.random.default_rng(0).normal(0, 0.5, 4000))
    facts = mvjax("fit mine.py:Mine a.csv --params pull --plot fit.png --json")
    assert abs(facts["params"]["pull"] - 2) < 4 * facts["stderr"]["pull"] < 0.3


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("run mine.py:Broken", 1, "mine.py:14: NameError"),
        ("run mine.py:Other", 1, "['Mine', 'Broken']"),
        ("run nothing", 1, "Choose from Burgers"),
        ("run kuramoto --set cupling=1", 1, "['coupling', 'sigma']"),
        ("run kuramoto --x0 open(0)", 1, "is not a number"),
        ("run kuramoto --dt 0", 1, "not positive"),
        ("fit kuramoto none.csv --params coupling sigma", 1, "no file none.csv"),
        ("expectation kuramoto --t1 1 --observe men", 1, "choose from mean"),
        ("expectation kuramoto --t1 1 --observe mine.py:f", 1, "has no function f"),
        ("run kuramoto --scheme none.py:Mine", 1, "no Python file none.py"),
        ("paper --ot x", 2, "--out"),
    ],
)
def test_an_error_is_one_line(mvjax, line, status, message):
    error = mvjax(line, status)
    assert message in error
    assert error.count("\n") == 1
