"""`mvjax selftest` passes what is sound, in both forms, and fails what is broken."""

import json

import numpy as np
import pytest

import mvjax as mv
from mvjax._commands.cli import main
from mvjax._commands.selftest import PARTS, schemes
from mvjax._commands.selftest.comparison import mean_of
from mvjax._compiler.runtime.platforms import as_accelerator


@pytest.mark.parametrize(
    ("part", "cases"),
    [
        pytest.param("noise", [], marks=pytest.mark.long),
        ("jumps", []),
        pytest.param("gradient", [], marks=pytest.mark.long),
        ("schemes", schemes.CASES[:1]),
        pytest.param("schemes", schemes.CASES[1:], marks=pytest.mark.long),
    ],
)
@pytest.mark.long
def test_the_program_for_a_gpu_meets_the_known_answers(part, cases, monkeypatch, capsys):
    monkeypatch.setattr(schemes, "CASES", cases)
    with as_accelerator():
        status = main(["selftest", part])
    assert "All checks passed" in capsys.readouterr().out
    assert status == 0


@pytest.mark.long
@pytest.mark.optimised
def test_the_report_has_the_device_the_checks_and_the_times(capsys):
    assert main(["selftest", "jumps", "speed", "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    jumps, speed = facts["parts"]
    assert facts["passed"]
    assert facts["only_cpu"] == (facts["platform"] == "cpu")
    assert [check["known"] for check in jumps["checks"][:2]] == [0.5, 0.5]
    assert len(speed["timings"]) == len(speed["checks"]) == 3


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--float64"]])
def test_all_of_it_passes(flags):
    assert main(["selftest", *flags]) == 0


class Untamed(mv.TamedEuler):
    def tame(self, dt, drift, x, growth):
        return drift


class Boastful(mv.TamedEuler):
    strong_order = 1.0


@pytest.mark.parametrize(
    ("scheme", "check"), [(Untamed(), "stationary variance"), (Boastful(), "error of geometric")]
)
@pytest.mark.long
def test_a_broken_scheme_fails(monkeypatch, capsys, scheme, check):
    monkeypatch.setattr(schemes, "CASES", [schemes.CASES[0]._replace(scheme=scheme)])
    assert main(["selftest", "schemes"]) == 4
    report = capsys.readouterr().out
    assert f"{type(scheme).__name__}: {check}" in report
    assert "FAILED    2 of 3" in report


def test_an_error_fails_its_part_and_the_others_still_run(monkeypatch, capsys):
    def crash():
        raise RuntimeError("out of memory")

    monkeypatch.setitem(PARTS, "noise", crash)
    monkeypatch.setitem(PARTS, "jumps", lambda: [mean_of("a half", np.linspace(0.49, 0.51), 0.5)])
    assert main(["selftest", "noise", "jumps"]) == 4
    report = capsys.readouterr().out
    assert "It stopped: out of memory" in report
    assert "jumps     ok" in report
    assert "only a CPU" in report


def test_an_unknown_part_is_refused(capsys):
    assert main(["selftest", "jump"]) == 2
    assert "Choose from noise, jumps" in capsys.readouterr().err


@pytest.mark.parametrize("wild", [np.nan, np.inf, 1e9])
@pytest.mark.filterwarnings("ignore:invalid value")
def test_one_wild_sample_does_not_widen_the_tolerance_enough_to_pass(wild):
    assert not mean_of("a mean", [*np.ones(1000), wild], 1.0).passed
